"""One seed: a random fleet goes through changes, commands and mishaps, is mended, and must come to rest."""

import contextvars
import random
import shutil
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from secondaryd.errors import SecondarydError
from secondaryd.store.errors import Outdated
from secondaryd.zones import words
from secondaryd.zones.events import Published, WordSettled, ZoneObserver
from tests.simulation.fleet.graph import PRIMARY, REFRESH, random_fleet
from tests.simulation.fleet.outsiders import LABELS, KeepingCache, OlderRelease, Origin
from tests.simulation.fleet.referee import FleetReferee
from tests.simulation.repeatable import play_repeatably
from tests.simulation.rules import Violation
from tests.simulation.world import ZONE, Node, open_world
from tests.store.stores import wire

SKEW = contextvars.ContextVar("skew", default=0)
PAUSES = (0, 0, 0.005, 0.02, 0.05, 0.3, 1, 3, 10)
WEIGHTS = {
    "change": 8, "rollback": 6, "release": 4, "both_at_once": 2, "hold": 1, "local": 1, "crash": 2, "start": 3,
    "reinstall": 0.5, "partition": 2, "heal": 1.5, "lag": 1, "idle": 0.5, "there_and_back": 1,
}  # fmt: skip


class Watcher(ZoneObserver):
    def __init__(self, fleet, member):
        self._fleet, self._member = fleet, member

    def after_commit(self, zone, event):
        if isinstance(event, Published | WordSettled):
            self._fleet.committed(self._member, zone, event)


class Fleet:
    name = "fleet"

    def __init__(self, seed):
        self.seed, self.rng = seed, random.Random(seed)
        self.members = random_fleet(self.rng)
        self.trace = [(0, *member.describe()) for member in self.members]
        self.running, self.stopped, self.busy = {}, {}, set()
        self.loss, self.delay, self.last_commit_at, self.violation = self.rng.choice((0, 0, 0.05, 0.2)), 0.01, 0, None

    def note(self, *said):
        self.trace.append((trio.current_time(), *said))

    def look(self):
        """`Watcher` sees each commit, and knows whose it is."""

    def committed(self, member, zone, event):
        self.last_commit_at = trio.current_time()
        self.note("   ", member, type(event).__name__, zone.header and zone.header.serial, zone.known)
        if member not in self.running:  # It is being killed, and is looked at when it starts again.
            return
        try:
            self.referee.look_at(member, zone)
        except Violation as violation:
            self.violation = self.violation or violation

    async def run(self, folder):
        async with open_world(folder, self.seed) as self.world:
            self.world.delay = lambda: self.delay * (1 + self.world.rng.random())
            self.world.loses = lambda: self.world.rng.random() < self.loss
            self.origin = Origin(self.world, self.rng, self.rng.choice((300, 3600, 3600, 86400)))
            self.caches = {member: KeepingCache() for member in self.members if member.has_cache}
            self.world.hosts |= {member.cache_ip: cache for member, cache in self.caches.items()}
            self.referee = FleetReferee(self.members, self.running, self.origin, self.caches)
            try:
                await self._mishaps()
                await self._rest()
            finally:
                for member in list(self.running):
                    await self._kill(member)
                for node in self.stopped.values():
                    node.store.database.close()

    async def _mishaps(self):
        for member in self.members:
            if self.rng.random() < 0.9:
                await self._start(member)
        await self._pass(2)
        for step in self.rng.choices(list(WEIGHTS), list(WEIGHTS.values()), k=self.rng.randint(6, 24)):
            await getattr(self, step)()
            await self._pass(self.rng.choice(PAUSES))

    async def _rest(self):
        self.note("* all is mended")
        self.loss, self.delay = 0, 0.01
        await self.heal()
        for member in self.members:
            if member not in self.running:
                await self._start(member)
        deadline = trio.current_time() + REFRESH * (len(self.members) + 6)
        while True:
            await self._pass(5)
            complaint = self.referee.complaint_at_rest()
            if complaint is None and not self.busy and trio.current_time() > self.last_commit_at + 15:
                return
            if trio.current_time() > deadline:
                raise complaint or Violation("Agreement", "the servers go on changing")

    async def _pass(self, seconds):
        steps = 1 + min(4, int(seconds * 20))
        for _ in range(steps):
            await trio.sleep(seconds / steps)
            for member, cache in self.caches.items():
                if source := self.running.get(self.rng.choice([member, *member.siblings])):
                    label = self.rng.choice(LABELS)
                    if self.rng.random() < 0.3:
                        cache.held.pop(label, None)
                    cache.fetch(label, source)
            if self.violation:
                raise self.violation
            self.referee.look()

    async def _start(self, member):
        self.note("*", member, "starts")
        node = self.stopped.pop(member, None) or Node(self.world, member.ip, member.config())
        await node.start()
        node.started_at = trio.current_time()
        node.zones.observe(Watcher(self, member))
        if member.is_old:
            self.world.hosts[member.ip] = OlderRelease(node.requests)
        self.running[member] = node
        self.referee.look_at(member, self.referee.zone(member))

    async def _kill(self, member):
        self.stopped[member] = self.running.pop(member)
        await self.stopped[member].kill()

    def _any(self, candidates):
        return [self.rng.choice(candidates)] if candidates else []

    def _apart(self, members):
        """Those from which no other server's cache fetches. Nothing could tell that server what one does alone."""
        return [one for one in members if not any(one in other.siblings for other in self.members)]

    def _commandable(self):
        return [member for member in self.running if not member.is_old and member not in self.busy]

    def _publish(self, content, share_notified):
        self.origin.change(content)
        self.note("* the primary has", self.origin.serial, content)
        for member, node in self.running.items():
            if member.has_primary and self.rng.random() < share_notified:
                node.notify(PRIMARY, serial=self.origin.serial)

    # The steps

    async def change(self):
        for _ in range(self.rng.choice((1, 1, 1, 2, 3))):
            edit = {self.rng.choice(LABELS): self.rng.choice((1, 2, 1, 2, None))}
            self._publish(self.origin.versions[self.origin.serial] | edit, 0.7)
            await self._pass(self.rng.choice((0, 0.3, 0.3)))

    async def there_and_back(self):
        """A change and its reversal, which one server misses."""
        for member in self._any([one for one in self.members if one.siblings]):
            self._cut_off(member, 1)
            before = self.origin.versions[self.origin.serial]
            for content in {label: 2 if last == 1 else 1 for label, last in before.items()}, before:
                self._publish(content, 1)
                await self._pass(1)
            await self.heal()

    async def rollback(self):
        self._command(self._any(self._commandable()[: self.rng.choice((1, 2, 50))]), "rollback")

    async def release(self):
        self._command(self._any([one for one in self._commandable() if self.referee.zone(one).is_held]), "release")

    async def both_at_once(self):
        for member in self._commandable()[:3]:
            self._command([member], self.rng.choice(("rollback", "rollback", "release")))

    async def hold(self):
        self._command(self._any(self._commandable()), "hold")

    async def local(self):
        self._command(self._any(self._apart(self._commandable())), self.rng.choice(("rollback", "release")), local=True)

    async def crash(self):
        for member in self._any([one for one in self.running if one not in self.busy]):
            self.note("*", member, "crashes")
            await self._kill(member)

    async def start(self):
        for member in self._any([one for one in self.members if one not in self.running]):
            await self._start(member)

    async def reinstall(self):
        for member in self._any(self._apart(self.stopped)):
            self.note("*", member, "loses its state")
            node = self.stopped.pop(member)
            node.store.database.close()
            shutil.rmtree(node.folder)
            served = self.referee.ledgers[member].served
            self.referee.ledgers[member].__init__()
            self.referee.ledgers[member].served = served

    async def partition(self):
        self._cut_off(self.rng.choice(self.members), 0.7)

    def _cut_off(self, member, share):
        others = [PRIMARY, member.cache_ip, *(other.ip for other in self.members)]
        cut = [ip for ip in others if self.rng.random() < share]
        self.note("*", member, "is cut off from", cut)
        self.world.cut |= {frozenset((member.ip, ip)) for ip in cut}

    async def heal(self):
        self.note("* the network is whole")
        self.world.cut.clear()

    async def lag(self):
        self.delay = self.rng.choice((0.001, 0.01, 0.1, 0.3))

    async def idle(self):
        await self._pass(self.rng.choice((40, 100)))

    def _command(self, members, kind, *, local=False):
        for member in members:
            self.busy.add(member)
            self.world.nursery.start_soon(self._carry_out, member, kind, local, self.rng.random())

    async def _carry_out(self, member, kind, local, chance):
        SKEW.set(member.skew)
        versions, zone = self.running[member].versions, self.referee.zone(member)
        before, has_worked = self.referee.begin_command(member), False
        try:
            if kind == "rollback":
                has_worked = await self._roll_back(versions, zone, local, chance)
            elif kind == "release":
                has_worked = await versions.release(zone, local=local)
            else:
                await versions.hold(zone)
                has_worked = True
        except SecondarydError as error:
            self.note("   ", member, "refuses:", error)
            if isinstance(error, Outdated) and zone.word == before:
                self.violation = Violation("Agreement", f"{member} refuses a {kind}, though nothing came between")
        self.note("*", kind, "--local" * local, "at", member, "" if has_worked else "does nothing")
        self.referee.end_command(member, before, kind, local=local, has_worked=has_worked)
        self.busy.remove(member)

    async def _roll_back(self, versions, zone, local, chance):
        """A version whose time has run out is left alone: to restore that is the operator's own grant."""
        steps = [version.step for version in versions.history(zone)[1:]][-3:]
        if not steps:
            return False
        step = steps[int(chance**0.5 * len(steps))]
        if not (await versions.rollback(zone, step, dry_run=True)).spreads:
            return False
        await versions.rollback(zone, step, dry_run=False, local=local)
        return True


def run(seed):
    """Returns the trace. Raises Failure."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(words, "time", SimpleNamespace(time=lambda: 1.8e9 + trio.current_time() + SKEW.get()))
        return play_repeatably(Fleet(seed), wire(ZONE))
