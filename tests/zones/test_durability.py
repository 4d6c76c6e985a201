"""Renewals without a disk, damaged copies, drift, and whose data a zone is."""

import pytest
import trio

from secondaryd.net.client import Client
from secondaryd.store.checking import damaged_zones
from secondaryd.store.errors import DamagedZone, StoreError
from secondaryd.wire.constants import OPTION_FLEET
from secondaryd.wire.message import Edns, Message, Question
from tests.catalog.test_following import consumer
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire
from tests.zones.test_versions import hosts, push, restart, roll_back, served, whole, zone_of

DOWNSTREAM = "192.0.2.101"


async def test_renewals_seldom_reach_the_disk_and_a_crash_costs_at_most_2_per_cent(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=10_000)
    node = await follow(world, primary)
    stored = set()
    for _ in range(100):
        await trio.sleep(10)
        with node.store.read() as txn:
            stored.add(deadline := txn.header_on_disk(wire(ZONE)).deadline)
        assert 0 <= zone_of(node).header.deadline - deadline <= 200
    assert 4 <= len(stored) <= 6
    del world.hosts[primary.ip]
    before = node.timer()
    await restart(node)
    assert before - 202 <= node.timer() < before


async def test_a_clean_stop_keeps_the_exact_deadline(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=10_000)
    node = await follow(world, primary)
    await trio.sleep(50)
    del world.hosts[primary.ip]
    before = zone_of(node).header.deadline
    await node.stop()
    await node.start()
    assert zone_of(node).header.deadline == before


async def test_a_zone_lives_on_while_nothing_can_be_written(autojump_clock, world, monkeypatch):
    def refuse(*_):
        raise StoreError("read-only file system")

    node = await follow(world, Puppet(world, refresh=10, expire=100))
    monkeypatch.setattr(node.store.database, "_keep_reserve", refuse)
    await trio.sleep(1000)
    with node.store.read() as txn:
        assert txn.header_on_disk(wire(ZONE)).deadline < node.store.now()
    assert node.timer() > 80


async def flip(node, table):
    def write(txn):
        rows = getattr(txn, table)
        key, value = next(row for row in rows.items() if bytes([192, 0, 2, 77]) in row[1])
        rows.put(key, value.replace(bytes([192, 0, 2, 77]), bytes([192, 0, 2, 76])))

    await node.store.write(write)


async def test_a_damaged_copy_is_not_passed_on_and_is_fetched_again(autojump_clock, world):
    primary = Puppet(world)
    primary.records = [a("www", 77)]
    node = await follow(world, primary)
    await flip(node, "nodes")
    assert [origin for origin, _ in damaged_zones(node.store.database)] == [wire(ZONE)]
    del world.hosts[primary.ip]
    request = Message(question=Question(wire(ZONE), AXFR))
    with pytest.raises(DamagedZone):
        list(node.requests.replies(request.to_wire(), Client(DOWNSTREAM, "tcp")))
    assert node.status().damaged
    assert node.tell(request, stream=True)[0].rcode == 2
    world.hosts[primary.ip] = primary
    await trio.sleep(700)
    assert (served(node), node.status().error) == (whole(primary), None)
    assert not list(damaged_zones(node.store.database))


async def test_a_damaged_journal_is_never_rolled_back_to(autojump_clock, world):
    primary = Puppet(world)
    primary.records = [a("www", 77)]
    node = await follow(world, primary)
    await push(node, primary, [])
    await flip(node, "journal")
    with pytest.raises(DamagedZone):
        await roll_back(node)
    ((_, damage),) = damaged_zones(node.store.database)
    node.zones.note_damage(zone_of(node), damage)
    await trio.sleep(1)
    assert [version.serial for version in node.versions.history(zone_of(node))] == [2]


async def drifted_pair(world):
    primary = Puppet(world, refresh=100)
    primary.records = hosts(50)
    middle = await follow(world, primary)
    edge = await follow(world, middle, ip=DOWNSTREAM)
    primary.records = [*hosts(50), a("extra")]
    await middle.refresh(whole=True)
    return primary, middle, edge


async def test_a_zone_with_one_primary_mends_drift(autojump_clock, world, caplog):
    primary, _, edge = await drifted_pair(world)
    assert "copy had drifted" in caplog.text
    await trio.sleep(101)
    assert served(edge) == whole(primary)
    assert not edge.status().primaries[0].drifted


async def test_servers_that_follow_each_other_do_not_chase_for_ever(autojump_clock, world):
    _, one, other = await drifted_pair(world)
    await one.reload(one.text.replace('"192.0.2.1"', f'"{DOWNSTREAM}"'))
    await trio.sleep(3000)
    assert one.status().primaries[0].transfers + other.status().primaries[0].transfers <= 3


async def test_with_two_primaries_drift_is_only_shown(autojump_clock, world):
    _, middle, edge = await drifted_pair(world)
    await edge.reload(edge.text.replace(f'"{middle.ip}"', f'"{middle.ip}", "192.0.2.1"'))
    await trio.sleep(300)
    assert [primary.drifted for primary in edge.status().primaries] == [True, False]


@pytest.mark.parametrize(("client", "is_told"), [(DOWNSTREAM, True), ("198.51.100.1", False)])
async def test_only_those_who_may_transfer_are_told_the_digest(autojump_clock, world, client, is_told):
    node = await follow(world, Puppet(world))
    query = Message(question=Question(wire(ZONE), SOA), edns=Edns(options=((OPTION_FLEET, b""),)))
    (reply,) = node.tell(query, client)
    assert (len(reply.answer), bool(reply.option(OPTION_FLEET))) == (1, is_told)


@pytest.mark.parametrize(("pinned", "ixfrs"), [("true", 0), ("false", 1)])
async def test_a_pinned_zone_takes_ixfr_only_from_the_primary_of_its_version(autojump_clock, world, pinned, ixfrs):
    first = Puppet(world)
    second = Puppet(world, "192.0.2.2")
    node = await follow(world, first, second, extra=f"pin_primary = {pinned}")
    await push(node, second, [a("new")])
    assert (node.serial(), second.count(IXFR)) == (2, ixfrs)
    await push(node, second, [a("newer")])
    assert second.count(IXFR) == ixfrs + 1


async def test_a_change_larger_than_the_journal_can_be_undone(autojump_clock, world):
    primary = Puppet(world)
    primary.records = hosts(500)
    node = await follow(world, primary, extra='journal_size = "1KB"')
    await push(node, primary, hosts(499))
    await push(node, primary, [])
    await roll_back(node)
    assert [version.serial for version in node.versions.history(zone_of(node))] == [1, 2, 3, 2]
    assert len(served(node)) == 501


async def test_a_reset_keeps_a_hold(autojump_clock, world):
    producer, node = await consumer(world)
    await node.versions.hold(zone_of(node, "a.example."))
    await producer.publish(node, "one.invalid.", "fresh.zones PTR a.example.")
    assert (node.serial("a.example."), node.status("a.example.").held) == (2, "hold")


async def test_a_reset_can_be_rolled_back_before_and_after_the_next_version(autojump_clock, world):
    producer, node = await consumer(world)
    producer.script[AXFR] = lambda request: [producer.say(request, rcode=5)]
    await producer.publish(node, "one.invalid.", "x.zones PTR a.example.\ny.zones PTR b.example.")
    assert (node.serial("a.example."), node.status("a.example.").reset_serial) == (None, 2)
    await node.versions.undo_reset(zone_of(node, "a.example."), dry_run=False)
    producer.script.clear()
    await trio.sleep(100)
    assert (node.serial("a.example."), node.serial("b.example.")) == (2, 3)
    await roll_back(node, name="b.example.")
    assert node.serial("b.example.") == 2


async def test_another_catalog_gets_nothing_of_a_removed_member(autojump_clock, world):
    producer, node = await consumer(world)
    await producer.publish(node, "one.invalid.", "b.zones PTR b.example.")
    producer.script[AXFR] = lambda request: [producer.say(request, rcode=5)]
    await producer.publish(node, "two.invalid.", "a.zones PTR a.example.")
    assert (node.serial("a.example."), node.status("a.example.").catalog) == (None, "two.invalid.")
    producer.script.clear()
    await trio.sleep(100)
    assert len(node.versions.history(zone_of(node, "a.example."))) == 1


async def test_a_closed_zone_does_not_fall_to_an_open_catalog_on_its_own_primary(autojump_clock, world):
    producer, node = await consumer(world)
    await node.reload(node.text + 'allow_query = ["192.0.2.7"]\n')
    await producer.publish(node, "two.invalid.", "own.zones PTR own.example.")
    assert zone_of(node, "own.example.").header
    producer.script[AXFR] = lambda request: [producer.say(request, rcode=5)]
    await node.reload(node.text.partition('[zones."own.example"]')[0])
    await trio.sleep(5)
    assert (node.serial("own.example."), node.status("own.example.").catalog) == (None, "two.invalid.")


async def test_a_damaged_version_that_was_kept_back_is_not_accepted(autojump_clock, world):
    primary = Puppet(world)
    primary.records = hosts(50)
    node = await follow(world, primary, extra="max_shrink = 50")
    await push(node, primary, [a("www", 77)])
    await flip(node, "journal")
    with pytest.raises(DamagedZone):
        await node.versions.release(zone_of(node))
    ((_, damage),) = damaged_zones(node.store.database)
    node.zones.note_damage(zone_of(node), damage)
    await trio.sleep(5)
    await node.versions.release(zone_of(node))
    assert served(node) == whole(primary)


@pytest.mark.parametrize("key", [b"\7exbmple\0", b"\x27example\0"])
async def test_a_start_finds_a_zone_whose_key_is_damaged(autojump_clock, world, key):
    def misfile(txn):
        txn.zones.put(key, txn.zones.get(wire(ZONE)))
        txn.zones.delete(wire(ZONE))

    primary = Puppet(world)
    node = await follow(world, primary)
    await node.store.write(misfile)
    del world.hosts[primary.ip]
    await restart(node)
    assert served(node) == whole(primary)
    assert await node.daemon.removed.status() == []
