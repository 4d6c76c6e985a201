"""Caches are flushed of the versions that other servers may have served, and we never did."""

import pytest
import trio

from secondaryd.wire import expire
from secondaryd.wire.message import Message
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_to_text
from tests.simulation.puppet import IXFR, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire
from tests.zones.test_versions import hosts, push, roll_back, zone_of


class Told:
    """A cache that notes each flush, as a label and a scope."""

    def __init__(self, world):
        self.flushes = set()
        world.hosts["192.0.2.70"] = self

    def replies(self, packet, client):
        request = Message.from_wire(packet)
        label = name_to_text(request.question.name).removesuffix(ZONE).rstrip(".")
        if label or expire.scope_of(request):
            self.flushes.add((label, expire.scope_of(request).name))
        reply = request.reply()
        reply.edns = request.edns
        yield reply.to_wire()


async def flushing(world, records, more=""):
    primary, cache = Puppet(world), Told(world)
    primary.records = records
    node = await follow(world, primary, extra=f'caches = ["it"]\n{more}\n[caches.it]\naddress = "192.0.2.70"\n')
    await trio.sleep(10)
    cache.flushes.clear()
    return primary, node, cache


@pytest.mark.parametrize(
    ("removed", "added", "wanted"),
    [
        ([a("www")], [a("www", 2)], {("www", "RRSET")}),
        ([a("www")], [], {("www", "RRSET")}),
        ([], [a("new.empty")], {("new.empty", "NAME"), ("empty", "NAME")}),
        ([], [a("*.wild")], {("wild", "SUBTREE")}),
        ([], [Record(wire(f"www.{ZONE}"), 2, 300, b"\0")], {("www", "SUBTREE")}),
    ],
)
async def test_what_an_ixfr_changes_and_changes_back_is_flushed(autojump_clock, world, removed, added, wanted):
    primary, node, cache = await flushing(world, [a("www"), a("other")])
    one, two, three = map(primary.soa, (1, 2, 3))
    steps = three, one, *removed, two, *added, two, *added, three, *removed, three
    primary.script[IXFR] = lambda request: [primary.say(request, *steps[:4]), primary.say(request, *steps[4:])]
    await push(node, primary, primary.records, 3)
    assert (node.serial(), cache.flushes) == (3, wanted)


@pytest.mark.parametrize("mended", [3, 1], ids=["mended", "withdrawn"])
async def test_the_names_of_a_version_that_was_kept_back_are_flushed(autojump_clock, world, mended):
    primary, node, cache = await flushing(world, hosts(10), "max_shrink = 50")
    await push(node, primary, hosts(2))
    assert (node.status().waiting_serial, cache.flushes) == (2, set())
    await push(node, primary, hosts(10), mended)
    assert (node.status().waiting_serial, cache.flushes) == (None, {(f"h{n}", "RRSET") for n in range(2, 10)})


@pytest.mark.parametrize(
    ("serial", "more", "wanted"),
    [(2, 'wait_for = ["192.0.2.1"]', "www"), (3, "", "www"), (3, 'wait_for = ["192.0.2.1"]', "")],
)
async def test_an_axfr_that_may_have_skipped_a_siblings_version_flushes_the_zone(
    autojump_clock, world, serial, more, wanted
):
    primary, node, cache = await flushing(world, [a("www")], more)
    await push(node, primary, [a("www", 2)], serial)
    assert [label for label, _ in cache.flushes] == [wanted]


async def test_a_sibling_is_not_awaited_for_a_rollback_that_was_ended_here(autojump_clock, world):
    primary, node, _ = await flushing(world, [a("www")], 'wait_for = ["192.0.2.1"]\nwait_limit = "5s"')
    await push(node, primary, [a("www", 2)])
    await roll_back(node)
    await node.versions.release(zone_of(node), local=True)
    await push(node, primary, [a("www", 3)], 3)
    await trio.sleep(60)
    cache = node.daemon.originator.zone_status(wire(ZONE))[0]
    assert (node.serial(), cache.backlog, cache.partial) == (3, 0, False)
