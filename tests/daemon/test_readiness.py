"""When a server says that it should have traffic."""

import pytest
import trio

from secondaryd.wire.constants import IXFR
from tests.catalog.test_producing import CONSUMER, EDGE, ONE, PRODUCER, TWO, add
from tests.simulation.puppet import AXFR, SOA, Puppet
from tests.store.stores import wire
from tests.zones.conftest import world as world

READY = "[ready]\nzones = 100\n"


async def test_an_edge_is_ready_once_it_has_the_catalog_and_its_members(autojump_clock, world):
    primary = Puppet(world)
    primary.script[AXFR] = lambda request: [8, *primary.usual(request)]
    edge = await world.node(EDGE, READY + CONSUMER)
    assert "catalog" in await edge.daemon.readiness.objection()
    await add(await world.node(ONE, PRODUCER), "a.")
    assert "0 of 1" in await edge.daemon.readiness.objection()
    await trio.sleep(15)
    assert await edge.daemon.readiness.objection() is None


async def test_a_zone_that_the_upstream_cannot_serve_either_does_not_count(autojump_clock, world):
    primary = Puppet(world)
    hub = await world.node(ONE, PRODUCER)
    await add(hub, "good.")
    for rtype in SOA, AXFR:
        primary.script[rtype] = lambda request: [primary.say(request, rcode=5)]
    await add(hub, "bad.")
    edge = await world.node(EDGE, READY + CONSUMER)
    await trio.sleep(5)
    assert (edge.serial("good."), edge.serial("bad.")) == (1, None)
    assert await edge.daemon.readiness.objection() is None


async def test_an_edge_that_is_cut_off_is_not_ready_once_its_zones_expire(autojump_clock, world):
    Puppet(world, refresh=100, retry=50, expire=1000)
    hub = await world.node(ONE, PRODUCER)
    await add(hub, "a.")
    edge = await world.node(EDGE, READY + CONSUMER)
    await trio.sleep(5)
    await hub.kill()
    await trio.sleep(800)
    assert await edge.daemon.readiness.objection() is None
    await trio.sleep(300)
    assert "0 of 1" in await edge.daemon.readiness.objection()


async def test_a_new_edge_does_not_take_a_rebuilt_producers_word_that_there_are_no_zones(autojump_clock, world):
    Puppet(world)
    await world.node(ONE, PRODUCER)
    intact = await world.node(TWO, PRODUCER)
    await add(intact, "a.")
    await intact.kill()
    edge = await world.node(EDGE, READY + CONSUMER)
    await trio.sleep(100)
    assert "is empty" in await edge.daemon.readiness.objection()
    await intact.start()
    await trio.sleep(100)
    assert (edge.serial("a."), await edge.daemon.readiness.objection()) == (1, None)


@pytest.mark.parametrize("names", [(), ("a.",)])
async def test_a_new_edge_is_soon_ready_with_all_that_either_producer_has(autojump_clock, world, names):
    Puppet(world)
    await world.node(ONE, PRODUCER)
    await add(await world.node(TWO, PRODUCER), *names)
    await trio.sleep(1000)  # By now, no NOTIFY is on its way.
    edge = await world.node(EDGE, READY + CONSUMER)
    with trio.fail_after(5):
        while await edge.daemon.readiness.objection():
            await trio.sleep(0.001)
    assert all(edge.serial(name) for name in names)


async def test_draining_lasts_across_a_crash(autojump_clock, world):
    node = await world.node(ONE, PRODUCER)
    await node.daemon.readiness.set_drained(True)
    await node.kill()
    await node.start()
    assert "drained" in await node.daemon.readiness.objection()
    await node.daemon.readiness.set_drained(False)
    assert await node.daemon.readiness.objection() is None


async def test_an_edge_stays_ready_while_a_zone_expires_everywhere(autojump_clock, world):
    primary = Puppet(world, refresh=10, retry=5, expire=30)
    hub = await world.node(ONE, PRODUCER)
    edge = await world.node(EDGE, READY + CONSUMER)
    await add(hub, "a.")
    assert await edge.daemon.readiness.objection() is None
    for rtype in SOA, AXFR, IXFR:
        primary.script[rtype] = lambda request: []
    deadline = edge.zones.get(wire("a.")).header.deadline
    await trio.sleep(deadline - edge.zones.store.now() - 0.01)
    for pause in [0.001] * 100 + [0.1] * 100:
        assert await edge.daemon.readiness.objection() is None
        await trio.sleep(pause)
    assert edge.serial("a.") is None
