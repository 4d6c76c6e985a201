"""Plays a scenario to a whole server but its sockets: the real daemon, with its start, reload, stop and fan-out."""

import json
import random
import struct
from contextlib import closing

import trio
import trio.testing

from secondaryd.errors import SecondarydError
from secondaryd.store.tables import HOLDS, KEPT_BACK
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Record
from tests.simulation import cache
from tests.simulation import primaries as model
from tests.simulation.harness import Harness
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet
from tests.simulation.repeatable import play_repeatably
from tests.simulation.rules import Copy, Violation
from tests.simulation.world import ZONE, Node, open_world
from tests.store.stores import wire

ORIGIN, CATALOG, BYSTANDER = wire(ZONE), "catalog.invalid.", "bystander.test."
FRIEND, SWAMP = "192.0.2.200", "192.0.2.60"  # In allow_notify; a primary whose every transfer stalls
AT_ONCE = 1.0
_TYPES = {SOA: model.SOA, IXFR: model.IXFR, AXFR: model.AXFR}


def _records(content):
    return [Record(ORIGIN, 1, 300, bytes([10, 0]) + number.to_bytes(2)) for number in sorted(content)]


def _content(records):
    return frozenset(int.from_bytes(record.rdata[2:]) for record in records if record.rtype == 1)


class _Host:
    """Puts one modelled primary on the wire."""

    def __init__(self, harness, primary):
        self._harness, self._primary = harness, primary

    def replies(self, packet, client):
        request, harness = Message.from_wire(packet), self._harness
        rtype, theirs = _TYPES[request.question.rtype], None
        if request.authority:
            serial = int.from_bytes(request.authority[0].rdata[-20:-16])
            theirs = next(version for version in reversed(harness.served) if version.serial == serial)
        is_repeat = rtype == model.SOA and client.stream
        reply = harness.ask(self._primary, rtype, request.edns is not None, theirs, is_repeat=is_repeat)
        if reply.outcome in (model.SILENCE, model.DOWN):
            return
        yield reply.delay
        if reply.version is None:
            refusal = request.reply(reply.outcome)
            refusal.edns = None if reply.outcome == model.FORMERR else refusal.edns
            yield refusal.to_wire()
        elif rtype == model.SOA or (theirs and not model.is_after(reply.version.serial, theirs.serial)):
            yield self._message(request, reply, [harness.soa(reply.version.serial)])
        else:
            yield from self._transfer(request, reply)

    def _transfer(self, request, reply):
        new, base, soa = reply.version, reply.base, self._harness.soa(reply.version.serial)
        body = _records(new.content)
        if base:
            removed, added = _records(base.content - new.content), _records(new.content - base.content)
            body = [self._harness.soa(base.serial), *removed, soa, *added]
        yield self._message(request, reply, [soa, *body])
        if reply.outcome == model.CUT:
            raise ConnectionResetError
        for _ in range(reply.trickle):
            yield 1
            yield self._message(request, reply, [Record(b"\7foreign\0", 1, 0, bytes(4))])
        yield 1000 if reply.outcome == model.STALL else self._message(request, reply, [soa])

    def _message(self, request, reply, records):
        message = request.reply(flags=0x0400)
        message.answer = records
        if reply.offered is not None:
            message.edns = Edns(options=((9, reply.offered.to_bytes(4)),))
        return message.to_wire()


class Stack(Harness, trio.abc.Instrument):
    """The zone is looked at after every commit and renewal, and whenever all tasks are waiting."""

    name = "stack"

    def __init__(self, seed):
        super().__init__(seed)
        self.served, self._settings, self._catalog_serial = [], self.scenario.settings, 0
        self._node = self._life = self._error = None
        self._has_catalog = self._settings.role == "member" or any(
            step.name == "reload" and step.arguments[0].role == "member" for step in self.scenario.steps
        )
        self._crowd = self.rng.choice([0, 0, 0, 3])
        self._bystander_rng = random.Random(seed)  # Apart, so that the server's own draws do not move its changes.
        self._reloading, self._looked_at = trio.Lock(), 0.0

    @property
    def now(self):
        return trio.current_time()

    def soa(self, serial):
        return Record(ORIGIN, SOA, 300, b"\0\0" + struct.pack("!5I", serial, *self.scenario.timers, 60))

    async def run(self, folder):
        async with open_world(folder, self.seed) as self._world, trio.open_nursery() as self._nursery:
            self._hosts = [_Host(self, primary) for primary in self.primaries]
            self._world.hosts.update({one.ip: host for one, host in zip(self.primaries, self._hosts, strict=True)})
            self._bystander, swamp = Puppet(self._world, "192.0.2.50"), Puppet(self._world, SWAMP)
            swamp.script[AXFR] = lambda request: (pause for pause in [1000])
            self._cache = self._world.hosts[cache.ADDRESS] = cache.Cache(ORIGIN, self.note)
            self._node = Node(self._world, "192.0.2.100", "")
            self._nursery.start_soon(self._live, 0)
            for step in self.scenario.steps:
                if step.at:
                    await trio.sleep_until(step.at)
                self.play(step)
            await trio.sleep_until(self.scenario.end)
            while self.referee.has_commands():
                await trio.sleep(10)
            self._look()
            self._life = None
            self._nursery.cancel_scope.cancel()
        if self._error:
            raise self._error

    def close(self):
        if self._node and self._node.store:
            self._node.store.database.close()

    # Watching

    def before_io_wait(self, timeout):
        if self.now > self._looked_at and not trio.lowlevel.current_statistics().tasks_runnable:
            self._looked_at = self.now
            self.look(has_committed=self._is_renewed())

    def _is_renewed(self):
        zone = self._node.zones.served.get(ORIGIN) if self._life else None
        return bool(zone and zone.header and zone.header.deadline != self.referee.copy.deadline)

    def look(self, *, has_committed=True):
        """For callers that would swallow an exception."""
        try:
            if self._life and not self._error:
                self._look() if has_committed else self.see(self.referee.copy)
        except Exception as error:
            self._error = error
            self._nursery.cancel_scope.cancel()

    def _look(self):
        node, copy = self._node, self.referee.copy
        with node.store.read() as txn:
            header, hold, waiting = txn.header(ORIGIN), HOLDS.get(txn, ORIGIN), KEPT_BACK.get(txn, ORIGIN)
        if header is None:
            copy = Copy()
        elif header.version == copy.ident:
            copy = copy._replace(deadline=header.deadline)
        else:
            with node.store.snapshot(ORIGIN) as snapshot:
                copy = Copy(header.version, model.Version(header.serial, _content(snapshot.records())), header.deadline)
            self.served.append(copy.version)
            self._nursery.start_soon(self._check_outgoing_ixfr)
        copy = copy._replace(is_held=hold is not None, kept_back=waiting and waiting.serial)
        self.see(copy)

    def see(self, copy):
        super().see(copy)
        self._cache.see(copy.version, self.now)

    def is_current(self):
        return ORIGIN in self._node.zones.served and self._node.status().state == "current"

    async def _check_outgoing_ixfr(self):
        """Whichever version a downstream has had from us, a difference that we send it must lead to ours."""
        ours = self.referee.copy.version
        for theirs in list(dict.fromkeys(self.served))[-6:] if self._life and ours else ():
            request = Message(question=Question(ORIGIN, IXFR), authority=[self.soa(theirs.serial)])
            records = [record for reply in self._node.tell(request, stream=True) for record in reply.answer]
            if len(records) > 2 and records[1].rtype == SOA:
                content, adds = set(theirs.content), True
                for record in records[1:-1]:
                    adds ^= record.rtype == SOA
                    (content.update if adds else content.difference_update)(_content([record]))
                if content != ours.content and records[0] == self.soa(ours.serial):
                    raise Violation("Identity", f"our IXFR turns {theirs} into {sorted(content)}, but we serve {ours}")

    async def _check_bystander(self):
        """Its primary is its own, and healthy."""
        await trio.sleep(self._bystander_rng.random())
        serial = self._bystander.serial = self._bystander.serial + 1
        self._node.notify(self._bystander.ip, BYSTANDER, serial)
        await trio.sleep(AT_ONCE)
        if (self._node.serial(BYSTANDER) or 0) < serial:
            raise Violation("Isolation", f"another primary's zone did not take a change in {AT_ONCE} s")

    # The server's life

    async def _live(self, downtime):
        if downtime:
            await (self._node.kill() if self.rng.random() < 0.7 else self._node.stop())
            await trio.sleep(downtime)
        settings = self._settings
        self._node.text = self._write(settings)
        await self._node.start()
        self._cache.server_started(self.now)
        async with trio.open_nursery() as self._life:
            async with self._reloading:
                await self._settle(settings)
            if settings is not self._settings:
                self._life.start_soon(self._reload, self._settings)
            await trio.sleep_forever()

    def _write(self, settings):
        """Write the zone files, and return the configuration."""
        folder, timers = self._node.folder, " ".join(map(str, self.scenario.timers))
        text = f"[limits]\nquery_timeout = {model.QUERY_TIMEOUT}\ntransfer_idle = {model.TRANSFER_IDLE}\n"
        text += f'transfers_in = 2\n[zones."{BYSTANDER}"]\nprimaries = "{self._bystander.ip}"\n'
        text += "".join(f'[zones."z{number}.test"]\nprimaries = "{SWAMP}"\n' for number in range(self._crowd))
        for one in self.primaries:
            text += f'[remotes.{one.name}]\naddress = "{one.ip}"\nrequire_expire = {json.dumps(one.is_marked)}\n'
        access = f'allow_transfer = "{FRIEND}"\nallow_notify = ["{FRIEND}", "10.0.0.{settings.harmless}"]\n'
        text += f'[caches.c]\nprotocol = "expire"\naddress = "{cache.ADDRESS}"\n'
        access += 'caches = ["c"]\n'
        guard = "max_shrink = 20\n" * any(step.name == "distrust" for step in self.scenario.steps)
        following = f"primaries = {json.dumps([f'p{number}' for number in settings.primaries])}\n"
        following += f"ixfr = {json.dumps(settings.ixfr)}\n{access}"
        if self._has_catalog:
            self._catalog_serial += 1
            listed = f"m{settings.label}.zones 0 PTR {ZONE}\n" * (settings.role == "member")
            head = f'@ 0 SOA . . {self._catalog_serial} 1 1 1 1\n@ 0 NS invalid.\nversion 0 TXT "2"\n'
            (folder / "catalog").write_text(head + listed)
            text += f'[zones."{CATALOG}"]\ncatalog = true\nfile = "catalog"\n{following}'
        if settings.role == "file":
            records = "".join(f"@ 300 A 10.0.{number >> 8}.{number & 255}\n" for number in settings.file.content)
            (folder / "zone").write_text(f"@ 300 SOA . . {settings.file.serial} {timers} 60\n@ 300 NS .\n{records}")
            return f'{text}[zones."{ZONE}"]\nfile = "zone"\n{access}{guard}'
        return text + f'[zones."{ZONE}"]\n{following}{guard}' * (settings.role == "table")

    async def _reload(self, settings):
        async with self._reloading:
            self.referee.unsettled(settings, self.now)
            await self._node.reload(self._write(settings))
            await self._settle(settings)

    async def _settle(self, settings):
        """A catalog takes effect a moment after the reload. A zone's own file may still be loading."""
        wanted = f"m{settings.label}".encode() if settings.role == "member" else None
        with trio.fail_after(10):
            while self._has_catalog and (self._label() != wanted or self._node.zones.changing.locked()):
                await trio.sleep(0.01)
        self._look()
        self.note("the settings are in force")
        self.referee.settled(settings, self.now)

    def _label(self):
        membership = self._node.zones.roster.members.get(ORIGIN)
        return membership and membership.unique_id

    # Steps

    def play(self, step):
        super().play(step)
        if self._bystander_rng.random() < 0.2 and self._life:
            self._life.start_soon(self._check_bystander)

    def behave(self, number, behaviour):
        super().behave(number, behaviour)
        self._world.hosts[self.primaries[number].ip] = self._hosts[number]
        if behaviour.soa == model.DOWN:
            del self._world.hosts[self.primaries[number].ip]

    def notify(self, number, serial):
        if self._life and not self._node.notify(FRIEND if number is None else self.primaries[number].ip, ZONE, serial):
            self.referee.notified(serial, self.now)

    def reload(self, settings):
        self._settings = settings
        if self._life:
            self._life.start_soon(self._reload, settings)
        else:
            self.referee.unsettled(settings, self.now)

    def command(self, whole):
        if self._life:
            self._life.start_soon(self._command, whole)

    async def _command(self, whole):
        if (zone := self._node.zones.served.get(ORIGIN)) and not zone.config.file:
            self.referee.command_began(caller := object(), whole, self.now)
            error = await self._node.refresh(whole=whole)
            self.note("the command ends:", error or "success")
            self._look()
            self.referee.command_ended(caller, error, self.now)

    def crash(self, downtime):
        if self._life:
            self.referee.unsettled(None, self.now)
            self.referee.unsettled(self._settings, self.now)
            self._life.cancel_scope.cancel()
            self._life = None
            self._nursery.start_soon(self._live, downtime)

    def hold(self):
        self._operate(lambda zone: self._node.versions.hold(zone))

    def release(self):
        self._operate(self._release_or_accept)

    async def _release_or_accept(self, zone):
        if zone.kept_back and not zone.hold:
            await self._node.versions.accept(zone, zone.kept_back.serial)
        else:
            await self._node.versions.release(zone)

    def roll_back(self):
        self._operate(self._undo_last_step)

    def distrust(self, _version):
        """Here max_shrink decides."""

    async def _undo_last_step(self, zone):
        served = next(one for one in self._node.versions.history(zone) if one.state == "served")
        if served.step is not None:
            self.referee.rolling_back()
            await self._node.versions.rollback(zone, served.step, dry_run=False)

    def _operate(self, command):
        async def run():
            try:
                await command(self._node.zones.get(ORIGIN))
            except SecondarydError as error:
                self.note("that is refused:", error)

        if self._life:
            self._life.start_soon(run)


def run(seed):
    """Returns the trace. Raises Failure."""
    harness = Stack(seed)
    with closing(harness):
        return play_repeatably(harness, ORIGIN, instruments=[harness])
