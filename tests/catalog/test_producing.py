"""Catalogs that we produce, and edges that follow two producers."""

import pytest
import trio

from secondaryd.errors import SecondarydError
from secondaryd.store.tables import Addition
from secondaryd.wire.constants import AXFR
from tests.simulation.puppet import Puppet, a
from tests.store.stores import wire

ONE, TWO, EDGE = "192.0.2.11", "192.0.2.12", "192.0.2.21"
CATALOG = "fleet.invalid."
SHARED = f'notify = "{EDGE}"\nallow_transfer = ["192.0.2.0/24"]\n'
PRODUCER = (
    f'[zones."{CATALOG}"]\ncatalog = "produce"\n{SHARED}'
    f'[templates.customer]\nmember_of = "{CATALOG}"\nprimaries = "192.0.2.1"\n{SHARED}'
)
CONSUMER = f'[zones."{CATALOG}"]\ncatalog = true\nprimaries = ["{ONE}", "{TWO}"]\n'


async def add(node, *names, owner=None):
    await node.added.add_all({wire(name): Addition((), "customer", owner, None) for name in names}, replace=True)
    await trio.sleep(3)


def members(edge):
    return {origin for origin in edge.zones.served if edge.zones.served[origin].header} - {wire(CATALOG)}


def named(*names):
    return set(map(wire, names))


async def fleet(world, *names):
    primary = Puppet(world)
    one, two = await world.node(ONE, PRODUCER), await world.node(TWO, PRODUCER)
    edge = await world.node(EDGE, CONSUMER)
    for producer in one, two:
        await add(producer, *names)
    assert members(edge) == named(*names)
    return primary, one, two, edge


async def test_producers_that_are_told_in_different_orders_are_never_mixed(autojump_clock, world):
    _, one, two, edge = await fleet(world, "a.")
    for producer, name in (one, "b."), (two, "c."), (one, "d."), (two, "d."), (one, "c."), (two, "b."):
        await add(producer, name)
        assert members(edge) in (members(one), members(two))
    await trio.sleep(200)
    assert members(edge) == named("a.", "b.", "c.", "d.")


async def test_a_producer_with_an_older_serial_has_failed_only_if_it_lists_other_members(autojump_clock, world):
    _, one, two, edge = await fleet(world, "a.")

    async def errors():
        await trio.sleep(200)
        return [primary.error for primary in edge.status(CATALOG).primaries]

    assert one.serial(CATALOG) < two.serial(CATALOG)
    assert await errors() == [None, None]
    await add(two, "b.")
    lagging, level = await errors()
    assert "is older than ours" in lagging and level is None


async def test_a_producer_that_is_rebuilt_from_nothing_does_not_empty_the_edges(autojump_clock, world):
    _, one, two, edge = await fleet(world, "a.", "b.", "c.")
    await one.kill()
    await two.kill()
    world.folder /= "new"
    rebuilt = await world.node(TWO, PRODUCER)
    await add(rebuilt, "a.")
    await trio.sleep(300)
    assert members(edge) == named("a.", "b.", "c.")
    await add(rebuilt, "b.", "c.", "d.")
    await trio.sleep(300)
    assert members(edge) == named("a.", "b.", "c.", "d.")


async def test_a_name_that_changes_hands_starts_afresh_everywhere(autojump_clock, world):
    primary, one, two, edge = await fleet(world, "a.")
    primary.records = [a("new")._replace(owner=wire("new.a."))]
    for producer in one, two:
        await add(producer, "a.", owner="another")
    await trio.sleep(300)
    assert primary.count(AXFR) == 4
    assert edge.ask("new.a.", 1).answer


@pytest.mark.parametrize("told_first", [0, 1])
async def test_an_edge_never_takes_the_old_owners_zone_from_a_producer_that_has_yet_to_be_told(
    autojump_clock, world, told_first
):
    old, *producers, edge = await fleet(world, "a.")
    old.serial = 100
    await trio.sleep(4000)
    new = Puppet(world, "192.0.2.2")
    new.records = [a("new")._replace(owner=wire("new.a."))]
    addition = {wire("a."): Addition((new.ip,), "customer", "another")}
    await producers[told_first].added.add_all(addition, replace=True)
    await trio.sleep(4000)
    status = edge.status("a.")
    assert status.serial == 1 and "another owner" in status.primaries[1 - told_first].error
    await producers[1 - told_first].added.add_all(addition, replace=True)
    await trio.sleep(30)
    assert edge.ask("new.a.", 1).answer and not any(primary.error for primary in edge.status("a.").primaries)


async def test_an_added_zones_remote_does_not_turn_into_a_host_name(autojump_clock, world):
    remote = '[remotes."ns1.example"]\naddress = "192.0.2.1"\n'
    node = await world.node(ONE, remote + PRODUCER)
    assert await node.added.add(wire("a."), Addition(("ns1.example",)))
    assert not await node.added.add(wire("a."), Addition(("ns1.example",)))
    with pytest.raises(SecondarydError, match=r"would lose its settings.*ns1\.example"):
        await node.reload(PRODUCER)


async def test_a_new_member_is_one_record_whatever_the_size_and_a_crash_changes_nothing(autojump_clock, world):
    _, one, two, edge = await fleet(world, *(f"z{n}." for n in range(30)))
    await two.kill()
    await one.kill()
    before = edge.serial(CATALOG)
    await one.start()
    await trio.sleep(100)
    assert edge.serial(CATALOG) == before
    await add(one, "new.")
    latest = edge.zones.get(wire(CATALOG)).header.provenance
    assert (latest.source, latest.added, latest.removed) == (f"IXFR from {ONE}", 1, 0)
    assert len(members(edge)) == 31


async def test_a_name_that_changes_hands_starts_afresh_in_every_tier(autojump_clock, world):
    primary = Puppet(world)
    top = await world.node(ONE, PRODUCER.replace(EDGE, TWO))
    follows = f'[zones."{CATALOG}"]\ncatalog = true\nprimaries = "{ONE}"\nmember_of = "tier.invalid"\n{SHARED}'
    middle = await world.node(TWO, f'{follows}[zones."tier.invalid"]\ncatalog = "produce"\n{SHARED}')
    edge = await world.node(EDGE, f'[zones."tier.invalid"]\ncatalog = true\nprimaries = "{TWO}"\n')
    await add(top, "a.", "b.")
    await trio.sleep(100)
    assert (edge.serial("a."), edge.serial("b.")) == (1, 1)
    assert (middle.status("a.").member_of, middle.status(CATALOG).member_of) == ("tier.invalid.", None)
    before = edge.serial("tier.invalid.")
    await middle.kill()
    await middle.start()
    await trio.sleep(100)
    assert edge.serial("tier.invalid.") == before
    primary.records = [a("new")._replace(owner=wire("new.a."))]
    await add(top, "a.", owner="another")
    await top.added.remove(wire("b."))
    await trio.sleep(100)
    assert edge.ask("new.a.", 1).answer
    assert members(edge) == named("a.", "tier.invalid.")


async def test_a_name_that_every_producer_has_removed_never_comes_back_with_its_old_data(autojump_clock, world):
    primary, one, two, edge = await fleet(world, "a.")
    for producer in one, two:
        await producer.added.remove(wire("a."))
        await trio.sleep(3)
    primary.records = [a("new")._replace(owner=wire("new.a."))]
    for producer in two, one:
        await add(producer, "a.", owner="another")
        await trio.sleep(100)
        assert edge.ask("new.a.", 1).answer
