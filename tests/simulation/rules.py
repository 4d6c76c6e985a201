"""The rules of refresh, judged only by what the primaries were asked and what the zone shows.

| Rule | What is checked |
|---|---|
| Expiry | The deadline is one that a primary granted for the served serial |
| Progress | A primary that could deliver a version that we should take is not left so for long |
| News | The same, but sooner, once a newer serial has been shown |
| Tolerance | The same, where that primary has a quirk |
| Isolation | A healthy primary keeps the zone alive whatever the others do, and a bystander's change is taken at once |
| Economy | Failing requests stay within a token bucket |
| Identity | Each version was handed out whole under today's settings, and outgoing IXFR makes the served content |
| Honesty | `current` hides no newer serial but one being fetched; commands end, and succeed only if they worked |

`cache` adds Freshness: a cache is soon told whenever what it holds is no longer served.
"""

import math
from typing import NamedTuple

from tests.simulation.primaries import ANSWER, AXFR, HEALTHY, SERVFAIL, SILENCE, SOA, STALL, Version, is_after

SOON = 9.0  # The pause between failing attempts, and a head start for each of three other primaries
LONGEST_ATTEMPT = 16.0  # One that began before a primary changed its ways may last this long.
LONGEST_COMMAND = 60.0
BETWEEN_REQUESTS = 0.5  # Within one attempt: a round trip, or a commit
FAILURES_A_SECOND, FAILURES_AT_ONCE = 1.2, 4  # The second figure is for each primary.
ROUNDING = 1e-3
_NO_DUTY = math.inf, "", ""


class Violation(AssertionError):
    def __init__(self, rule, text):
        super().__init__(f"{rule}: {text}")
        self.rule = rule


class Copy(NamedTuple):
    """What the server has. `ident` changes with each commit of a version."""

    ident: int | None = None
    version: Version | None = None
    deadline: float = -math.inf
    is_held: bool = False
    kept_back: int | None = None


class _Offer(NamedTuple):
    """A version that a primary handed out."""

    at: float
    primary: object
    version: Version
    rtype: str


class Referee:
    """Raises Violation. `see` must be called after every step."""

    def __init__(self, scenario):
        self._timers, self._everyone = scenario.timers, scenario.primaries
        self.copy, self._settings, self._primaries = Copy(), scenario.settings, []
        self._is_steady = False  # It is running, and no reload is under way.
        self._disturbed_at = self._called_off_at = self._whole_asked_at = -math.inf
        self._may_go_back = self._may_roll_back = False
        self._granted, self._offers, self._files, self._vouched_at = {}, [], set(), {}
        self._shown, self._notified_at = {}, []
        self._fetching_until = -math.inf
        self._claim = None  # When it said `current` beside a newer serial, with no request under way
        self._changed_at, self._standing, self._commands = {}, {}, {}
        self._due, self._is_stale = _NO_DUTY, True
        self._tokens, self._counted_at = 0.0, 0.0

    # What the world does

    def primary_changed(self, primary, now, *, in_behaviour):
        if in_behaviour and now > 0:
            self._changed_at[primary] = now
        self._is_stale = True
        if in_behaviour:
            self._forgive()

    def asked(self, primary, rtype, reply, now, *, is_repeat=False):
        """A repeat is the same SOA query again over TCP."""
        self.fetching(LONGEST_ATTEMPT if reply.outcome in (SILENCE, STALL) else reply.delay + reply.trickle, now)
        if reply.outcome != ANSWER:
            if not is_repeat and rtype == (AXFR if primary.behaviour.soa != SERVFAIL else SOA):
                self._count_failure(now)
            if reply.version is None:
                return
        serial, expire = reply.version.serial, self._timers.expire
        if rtype != SOA and reply.outcome == ANSWER:
            self._offers.append(_Offer(now, primary, reply.version, rtype))
        elif rtype == SOA and self._is_steady and primary in self._primaries and not is_repeat:
            self._show(serial, now + reply.delay + 0.2)
        if primary.behaviour.soa == SERVFAIL and now > self._changed_at.get(primary, -math.inf) + LONGEST_ATTEMPT:
            return  # It has said that its copy is dead.
        until = now + (expire if reply.offered is None else reply.offered)
        if primary.is_marked and reply.offered is None and self.copy.version and self._is_steady:
            until = min(until, max(self._granted.values(), default=until))
        self._grant(serial, until)
        self._vouched_at[primary] = now

    def fetching(self, duration, now):
        """A request is under way, or is waiting for its connection."""
        self._fetching_until = max(self._fetching_until, now + duration)
        if self._claim and now <= self._claim[0] + BETWEEN_REQUESTS:
            self._claim = None

    def notified(self, serial, now):
        if self._is_steady and self._settings.follows:
            self._notified_at.append(now)
            self._is_stale = True
            if serial is not None:
                self._show(serial, now)

    def unsettled(self, settings, now):
        """A reload to these settings begins, or with None the server dies."""
        old = self._settings
        if settings and settings._replace(harmless=old.harmless) == old and self._is_steady:
            self._forgive()
            return
        self._is_steady, self._due = False, _NO_DUTY
        self._standing.clear()
        self._shown.clear()
        self._claim = None
        if settings is None:
            self._commands.clear()
            self._called_off_at = now
            return
        if settings.file:
            self._files.add(settings.file)
        is_reset = settings.role == old.role == "member" and settings.label != old.label
        if is_reset or settings.primaries != old.primaries or not (settings.follows and old.follows):
            self._called_off_at = now
        self._may_go_back |= (settings.role, settings.label) != (old.role, old.label)

    def settled(self, settings, now):
        if self._is_steady:
            return
        self._settings, self._is_steady, self._is_stale, self._disturbed_at = settings, True, True, now
        self._primaries = [self._everyone[number] for number in settings.primaries] if settings.follows else []
        self._forgive()

    def command_began(self, command, whole, now):
        self._commands[command] = now, whole
        self._is_stale = True
        self._forgive()

    def command_ended(self, command, error, now):
        began, whole = self._commands.pop(command)
        self._is_stale, copy = True, self.copy
        if error or not self._is_steady or not self._settings.follows:
            return
        if whole and self._whole_asked_at < began and copy.kept_back is None:
            raise Violation("Honesty", "retransfer succeeded, but no AXFR that was asked for after it is served")
        if not any(at >= began for at in self._vouched_at.values()) and not self._offers_since(began):
            raise Violation("Honesty", "a command succeeded, but no primary has answered since it began")
        for primary, (standing, since) in self._standing.items():
            is_ready = max(since, self._changed_at.get(primary, 0) + LONGEST_ATTEMPT) < began
            if not whole and is_ready and standing[0] == "newer" and standing[1:3] == (copy.ident, HEALTHY):
                raise Violation("Honesty", f"refresh succeeded, but {primary.name} has had {primary.version} all along")

    def rolling_back(self):
        self._may_roll_back = True

    def has_commands(self):
        return bool(self._commands)

    # What the server shows

    def see(self, copy, is_current, now):
        if now > self._due[0]:
            raise Violation(self._due[1], f"by {self._due[0]:.3f} {self._due[2]}")
        if copy is not self.copy and copy != self.copy:
            self._judge_change(self.copy, copy, now)
            self.copy, self._is_stale = copy, True
        if copy.deadline == math.inf and self._is_steady and self._settings.follows:
            raise Violation("Expiry", "a secondary zone has no deadline")
        self._judge_state(is_current, now)
        if self._is_stale:
            self._is_stale = False
            self._due = min(self._duties(now), default=_NO_DUTY)

    def _judge_state(self, is_current, now):
        """An attempt begins a moment before its first request arrives, so a claim stands until that moment is over."""
        if self._claim and now > self._claim[0] + BETWEEN_REQUESTS:
            raise Violation("Honesty", self._claim[1])
        if self._claim and not is_current():  # A primary that is down sees no request, but the attempt has failed.
            self._claim = None
        if self._shown and not self._claim and is_current():
            for serial, at in self._shown.items():
                if max(at, self._fetching_until + BETWEEN_REQUESTS) <= now:
                    text = f"at {now:.3f} it said `current` and fetched nothing, but {serial} was shown at {at:.3f}"
                    self._claim = now, text

    def _judge_change(self, old, new, now):
        if new.version is None:
            if self._is_steady and self._settings.follows and old.version:
                raise Violation("Identity", "the zone's copy is gone")
            return
        serial = new.version.serial
        if old.deadline == math.inf or (new.version in self._files and not self._is_steady and not old.version):
            self._grant(serial, now + self._timers.expire)
        if new.ident != old.ident:
            self._judge_version(old, new, now)
            self._shown = self._still_news(old.version, serial)
        if new.deadline == math.inf:
            self._grant(serial, now + self._timers.expire)
        elif new.deadline > (granted := self._granted.get(serial, -math.inf)) + ROUNDING:
            raise Violation("Expiry", f"serial {serial} lives until {new.deadline:.3f}, but was granted {granted:.3f}")
        if new[3:] != old[3:] or new.ident != old.ident:
            self._forgive()

    def _judge_version(self, old, new, now):
        offers = [offer for offer in self._offers if offer.version == new.version]
        self._whole_asked_at = max([self._whole_asked_at, *(offer.at for offer in offers if offer.rtype == AXFR)])
        if not offers and new.version not in self._files:
            raise Violation("Identity", f"nobody ever had {new.version}")
        is_rollback = self._may_roll_back and new.is_held
        is_operators = is_rollback or (old.kept_back == new.version.serial and new.kept_back is None)
        if is_operators or any(offer.primary.is_marked for offer in offers):  # These hand on the zone's time.
            self._grant(new.version.serial, old.deadline)
        self._may_go_back |= is_rollback
        if is_operators or not self._is_steady:
            return
        if not self._settings.follows:
            if new.version != self._settings.file:
                raise Violation("Identity", f"{new.version} was committed, though the zone has no primaries")
            return
        if not any(offer.primary in self._primaries and offer.at >= self._called_off_at for offer in offers):
            raise Violation("Identity", f"{new.version} comes of work that was begun under older settings")
        if old.is_held and new.is_held:
            raise Violation("Identity", "a held zone took a version")
        is_forced = self._may_go_back or any(whole for _, whole in self._commands.values())
        if old.deadline > now and not is_forced and not is_after(new.version.serial, old.version.serial):
            raise Violation("Identity", f"{new.version} replaced {old.version}, which is no older")
        self._may_go_back = False

    def _grant(self, serial, until):
        self._granted[serial] = max(until, self._granted.get(serial, until))

    def _offers_since(self, time):
        return any(offer.at >= time for offer in self._offers)

    def _show(self, serial, at):
        if self.copy.version is None or is_after(serial, self.copy.version.serial):
            self._shown.setdefault(serial, at)
            self._is_stale = True

    def _still_news(self, old, served):
        """Serials have no order once they are spread round the circle, so then none is sure to be news."""
        is_spread = any(2**20 < (serial - served) % 2**32 < 2**32 - 2**20 for serial in self._shown)
        if is_spread and not (old and is_after(served, old.serial)):
            return {}
        return {serial: at for serial, at in self._shown.items() if is_after(serial, served)}

    # What must happen, and by when

    def _duties(self, now):
        if not self._is_steady:
            return
        for began, _ in self._commands.values():
            yield max(began, self._disturbed_at) + LONGEST_COMMAND, "Honesty", "a command should have ended"
        copy = self.copy
        for primary in self._primaries:
            how = primary.behaviour
            standing = self._relation(primary), copy.ident, how, copy.is_held, copy.kept_back
            if self._standing.get(primary, (None,))[0] != standing:
                self._standing[primary] = standing, now
            if standing[0] and how.cost is not None:
                changed_at = self._changed_at.get(primary, -math.inf)
                yield self._duty(primary, standing[0], max(self._standing[primary][1], changed_at + LONGEST_ATTEMPT))

    def _relation(self, primary):
        """How its version stands to ours, or None if we owe it nothing."""
        copy, serial = self.copy, primary.version.serial
        if copy.version is None:
            return "first"
        if copy.is_held or (copy.kept_back is not None and not is_after(serial, copy.kept_back)):
            return None
        if is_after(serial, copy.version.serial):
            return "newer"
        if not primary.gives_time() or (copy.kept_back is not None and serial != copy.version.serial):
            return None
        return "same" if serial == copy.version.serial else "other"

    def _duty(self, primary, relation, since):
        how, (refresh, retry, _), deadline = primary.behaviour, self._timers, self.copy.deadline
        rule, allowance = "Tolerance" if how.is_quirk else "Progress", SOON + how.cost
        text = f"it should have taken {primary.version} from {primary.name} ({how.name})"
        if relation == "same":
            due = max(since + refresh + allowance, deadline) if how is HEALTHY else math.inf
            return due, "Isolation", f"{primary.name} (healthy) should have renewed the zone"
        if relation == "other":
            return max(since, deadline) + retry + allowance, rule, f"{text}, having expired"
        if relation == "first":
            return since + min(since, 60) + allowance, rule, text  # With no SOA to go by, the back-off has no end.
        duties = [(since + refresh + allowance, rule, text)]
        if (notified_at := next((at for at in self._notified_at if at >= since), None)) is not None:
            duties.append((notified_at + allowance, rule, f"{text}, after NOTIFY"))
        if shown := [at for serial, at in self._shown.items() if self._is_pursued(serial)]:
            rule = rule if how.is_quirk else "News"
            duties.append((max(since, min(shown)) + retry + allowance, rule, f"{text}, a newer serial being known"))
        return min(duties)

    def _is_pursued(self, serial):
        return self.copy.kept_back is None or is_after(serial, self.copy.kept_back)

    # Economy

    def _forgive(self):
        """The operator, a new version or a primary's new ways may bring a few attempts at once."""
        self._tokens = max(self._tokens, 0) + FAILURES_AT_ONCE * len(self._everyone)
        self._tokens = min(self._tokens, 2 * FAILURES_AT_ONCE * len(self._everyone))

    def _count_failure(self, now):
        most = FAILURES_AT_ONCE * len(self._everyone)
        earned = (now - self._counted_at) * FAILURES_A_SECOND
        self._tokens, self._counted_at = max(self._tokens, min(most, self._tokens + earned)) - 1, now
        if self._tokens < 0:
            raise Violation("Economy", "failing attempts come much more often than one a second")
