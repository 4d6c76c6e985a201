"""The rules that a fleet must keep. `look` checks those that always hold, and `judge_rest` those that hold at rest."""

import trio

from secondaryd.wire.serial import is_newer
from tests.simulation.rules import Violation
from tests.simulation.world import ZONE
from tests.store.stores import wire

ROUNDING = 0.01
AMPLE = 100  # Seconds that a version must have left before anybody is expected to have fetched it


class Ledger:
    """What the referee knows of one server, from the commands and from what the server has shown."""

    def __init__(self):
        self.word = None  # The latest that it has stored
        self.restored = None  # The rollback whose version it has been seen to serve
        self.overruled = None
        self.is_held_here = False
        self.served = {}  # When it was last seen with each serial


class FleetReferee:
    def __init__(self, members, nodes, origin, caches):
        self._members, self._nodes, self._origin, self._caches = members, nodes, origin, caches
        self.ledgers = {member: Ledger() for member in members}
        self._given = {}  # Each word, with the server where it was given and the time
        self._commanding = set()

    def zone(self, member):
        node = self._nodes.get(member)
        return node and node.zones.served.get(wire(ZONE))

    def serial(self, member):
        zone = self.zone(member)
        return zone.header.serial if zone and zone.time_left(self._nodes[member].store.now()) > 0 else None

    def begin_command(self, member):
        self._commanding.add(member)
        return self.zone(member).word

    def end_command(self, member, before, kind, *, local, has_worked):
        self._commanding.discard(member)
        ledger, zone = self.ledgers[member], self.zone(member)
        known = zone and zone.stored.known
        if known and not known.via and known.word not in self._given:
            self._given[known.word] = member, trio.current_time()
        if not has_worked:
            return
        if kind == "hold":
            ledger.is_held_here = True
        elif local:
            ledger.is_held_here = kind == "rollback"
            ledger.overruled = known and known.word
        else:
            ledger.is_held_here &= kind == "rollback"
            gives_word = before and (kind == "rollback" or before.is_rollback)
            if gives_word and not tuple(known.word) > tuple(before):
                raise Violation("Agreement", f"the {kind} at {member} is not later than the word that it had")
        ledger.restored = None

    def look(self):
        for member in self._members:
            if zone := self.zone(member):
                self.look_at(member, zone)
        for member, cache in self._caches.items():
            self._check_cache(member, cache)

    def look_at(self, member, zone):
        ledger, header, now = self.ledgers[member], zone.header, trio.current_time()
        if header:
            ledger.served[header.serial] = now
            excess = now + zone.time_left(self._nodes[member].store.now()) - self._origin.granted[header.serial]
            if excess > ROUNDING:
                raise Violation("Expiry", f"{member} has serial {header.serial} for {excess:.2f} s too long")
        if member not in self._commanding:
            self._check_word(member, zone, ledger)

    def _check_word(self, member, zone, ledger):
        word = zone.stored.known and zone.stored.known.word
        if ledger.word and not (word and tuple(word) >= tuple(ledger.word)):
            raise Violation("Agreement", f"{member} has gone from {ledger.word} back to {word}")
        ledger.word = word
        if word in self._given and self._given[word][0] not in member.leaders():
            raise Violation("Consent", f"{member} obeys {word.author}, which it does not follow")
        if ledger.is_held_here and not zone.is_held:
            raise Violation("Consent", f"the hold that was placed on {member} has ended")
        serial = zone.header and zone.header.serial
        if word and word == ledger.restored and serial != word.serial:
            raise Violation("No relapse", f"{member} has gone from the restored serial {word.serial} to {serial}")
        if word and word.is_rollback and word != ledger.overruled and serial == word.serial:
            ledger.restored = word
            self._check_status(member, word)

    def _check_status(self, member, word):
        if self.zone(member).heard or word not in self._given:
            return
        author, since = self._given[word]
        status = self._nodes[member].status()
        if not (status.held == "rollback" and status.rollback and status.rollback.by == author.name):
            raise Violation("Honesty", f"{member} does not say that {author} has rolled back")
        for other, shown in zip(member.notified, status.downstreams, strict=False):
            last_had = self.ledgers[other].served.get(word.serial, -1)
            if shown.has_followed and last_had < since - 30:  # A reply may have been on its way for a while.
                raise Violation("Honesty", f"{member} says that {other} has followed")

    def _check_cache(self, member, cache):
        serial = self.serial(member)
        if serial is None or any(self.serial(other) != serial for other in member.siblings):
            return
        if any(self.zone(other).word != self.zone(member).word for other in member.siblings):
            return  # News is on its way.
        if self.zone(member).heard:
            return
        status = self._nodes[member].daemon.originator.zone_status(wire(ZONE))[0]
        wrong = {label: last for label, last in cache.held.items() if last != self._origin.versions[serial][label]}
        if wrong and not (status.backlog or status.partial or status.error) and self._is_settled(member):
            raise Violation("Confirmed", f"{member} vouches for its cache at serial {serial}, but that has {wrong}")

    def _is_settled(self, member):
        """Just after a start, a sender has yet to read its outbox."""
        return trio.current_time() - self._nodes[member].started_at > 1

    def complaint_at_rest(self):
        """The first thing that has yet to come about, as a Violation."""
        for member in self._members:
            word = max(filter(None, (self.ledgers[one].word for one in member.leaders())), default=None, key=tuple)
            if self.ledgers[member].word != word:
                return Violation("Reach", f"{member} has not heard {word}")
            if complaint := self._version_at_rest(member, word) or self._status_at_rest(member, word):
                return complaint
        return None

    def _version_at_rest(self, member, word):
        ledger, serial = self.ledgers[member], self.serial(member)
        ample = [one for one in member.upstream if self.zone(one).time_left(self._nodes[one].store.now()) > AMPLE]
        offered = [self.serial(one) for one in ample] + [self._origin.serial] * member.has_primary
        if word and word.is_rollback and word != ledger.overruled:
            if word.is_reused:  # Only a digest can show that version.
                offered = [self.serial(one) for one in ample if not one.is_old]
            if word.serial in offered and serial != word.serial:
                return Violation("Reach", f"{member} serves {serial}, and not the restored serial {word.serial}")
        elif not ledger.is_held_here and any(serial is None or is_newer(one, serial) for one in offered):
            return Violation("Reach", f"{member} is not held, but stays at serial {serial}")
        return None

    def _status_at_rest(self, member, word):
        if word and word.is_rollback and word != self.ledgers[member].overruled:
            for other, shown in zip(member.notified, self._nodes[member].status().downstreams, strict=False):
                cannot_tell = word.is_reused and other.is_old
                if shown.has_followed != (self.serial(other) == word.serial and not cannot_tell):
                    return Violation("Honesty", f"{member} is wrong about whether {other} has followed")
        if member in self._caches and self.serial(member) is not None:
            agrees = all(self.serial(other) == self.serial(member) for other in member.siblings)
            if agrees and self._nodes[member].daemon.originator.zone_status(wire(ZONE))[0].backlog:
                return Violation("Confirmed", f"the flushes of {member} are starved")
        return None
