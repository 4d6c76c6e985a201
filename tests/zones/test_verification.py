"""When and how much of a zone is verified, and what becomes of a version that fails."""

import gc
import time
from types import SimpleNamespace

import pytest
import trio

from secondaryd.content.verify import signatures
from secondaryd.wire.constants import DNSKEY
from secondaryd.wire.record import Record
from secondaryd.zones import verification
from tests.content.masterfile.files import ORIGIN
from tests.content.verify import model
from tests.simulation.puppet import AXFR, HOUR, IXFR, SOA, Puppet, a, follow


@pytest.fixture
def no_collector():
    """In a quiet daemon the cycle collector may not run for hours."""
    gc.disable()
    yield
    gc.enable()


@pytest.mark.parametrize("check", ['verify_zonemd = "required"', "verify_dnssec = true"])
async def test_a_version_that_keeps_failing_does_not_grow_the_store(autojump_clock, world, no_collector, check):
    primary = Puppet(world)
    primary.records = [a(f"host{number}") for number in range(1000)]
    node = await follow(world, primary, extra=f"{check}\nmax_retry = 10")
    await trio.sleep(30)
    size, tries = node.store.database.size(), primary.count(AXFR)
    await trio.sleep(200)
    assert node.status().state == "failed"
    assert primary.count(AXFR) >= tries + 15
    assert node.store.database.size() < 1.5 * size


class SignedPrimary(Puppet):
    """It serves a zone of the model's, by IXFR if it can, and counts the signatures that are checked."""

    def __init__(self, world, monkeypatch):
        super().__init__(world)
        self.content = model.apex("nsec") | {a(f"host{number}") for number in range(200)}
        self.until, self.versions, self.checked, self.serial = {}, {}, 0, 0
        self.script[IXFR] = self._ixfr
        monkeypatch.setattr(signatures, "verifies", self._verifies)
        self.publish()

    def _verifies(self, *arguments):
        self.checked += 1
        return model.verifies(*arguments)

    def publish(self, *added, lost=lambda record: False):
        self.serial, self.content, self.checked = self.serial + 1, self.content | set(added), 0
        whole = model.chained(self.content | {self.soa()}, "nsec")
        signed = model.signed(whole, lambda name: self.until.get(name, model.FAR))
        self.versions[self.serial] = {one for one in signed if one.rtype != SOA and not lost(one)}

    def soa(self, serial=None, zone=None):
        return model.soa(serial or self.serial)

    def usual(self, request):
        whole = [self.soa(), *self.versions[self.serial], self.soa()]
        yield self.say(request, *([self.soa()] if request.question.rtype == SOA else whole))

    def _ixfr(self, request):
        theirs = request.authority[0]
        old, new = self.versions[int.from_bytes(theirs.rdata[-20:-16])], self.versions[self.serial]
        yield self.say(request, self.soa(), theirs, *old - new, self.soa(), *new - old, self.soa())


@pytest.fixture
def wall(monkeypatch):
    """The wall clock of verification runs in virtual time."""
    start = int(time.time())
    monkeypatch.setattr(verification, "time", SimpleNamespace(time=lambda: start + trio.current_time()))
    return start


async def test_only_a_change_is_checked_also_after_a_restart(autojump_clock, world, monkeypatch):
    primary = SignedPrimary(world, monkeypatch)
    node = await follow(world, primary, extra="verify_dnssec = true")
    assert primary.checked > 400
    await node.kill()
    primary.publish(a("new"))
    await node.start()
    await trio.sleep(100)
    assert node.serial() == 2 and primary.checked < 10

    primary.publish(Record(ORIGIN, DNSKEY, 60, model.KEY + b"2"))
    assert await node.refresh() is None and primary.checked > 400

    primary.publish(a("bad"), lost=lambda record: record.owner == a("bad").owner and record.covers == 1)
    assert "there is no signature" in await node.refresh() and node.serial() == 3


async def test_turning_a_check_on_tests_the_served_version(autojump_clock, world):
    node = await follow(world, Puppet(world))
    plain = node.text
    await node.reload(plain + "verify_dnssec = true")
    await trio.sleep(5)
    assert "the served version fails verification: the zone has no DNSKEY" in node.status().error
    assert node.serial() == 1
    await node.reload(plain)
    await trio.sleep(5)
    assert (node.status().state, node.status().error) == ("current", None)


async def test_signatures_that_run_out_are_found_with_no_change(autojump_clock, world, monkeypatch, wall, caplog):
    primary = SignedPrimary(world, monkeypatch)
    primary.until[a("host7").owner] = wall + 10 * HOUR
    primary.publish()
    node = await follow(world, primary, extra="verify_dnssec = true")
    await trio.sleep(9 * HOUR)
    assert node.status().error is None and "signatures are running out" in caplog.text
    await trio.sleep(HOUR + 10)
    assert "host7.example. A: the signature by key" in node.status().error

    primary.publish(a("new"))
    assert "host7.example." in await node.refresh()
    primary.until.clear()
    primary.publish()
    assert await node.refresh() is None and node.status().error is None


async def test_renewed_signatures_keep_changes_cheap(autojump_clock, world, monkeypatch, wall):
    primary = SignedPrimary(world, monkeypatch)
    primary.until[a("host7").owner] = wall + 10 * HOUR
    primary.publish()
    node = await follow(world, primary, extra="verify_dnssec = true")
    primary.until.clear()
    primary.publish()
    await trio.sleep(11 * HOUR)
    primary.publish(a("new"))
    assert await node.refresh() is None and primary.checked < 10


async def test_a_zone_without_a_digest_is_neither_read_nor_copied(autojump_clock, world, monkeypatch):
    primary = SignedPrimary(world, monkeypatch)
    node = await follow(world, primary, extra='verify_zonemd = "if-present"')
    generation = node.zones.get(ORIGIN).header.generation
    monkeypatch.setattr(verification, "in_slices", None)
    primary.publish(a("new"))
    assert await node.refresh() is None
    assert (node.serial(), node.zones.get(ORIGIN).header.generation) == (2, generation)
