"""Zones that are added and removed by command."""

import pytest
import trio

from secondaryd.errors import SecondarydError
from secondaryd.store.lmdb.transaction import Table
from secondaryd.store.tables import Addition
from tests.catalog.test_following import Producer
from tests.simulation.puppet import Puppet
from tests.simulation.world import ZONE
from tests.store.stores import wire

TEMPLATE = '[templates.t]\nprimaries = ["192.0.2.1"]\n'
TABLE = f'[zones."{ZONE}"]\nprimaries = ["192.0.2.1"]\n'
CATALOG = '[zones."one.invalid"]\nprimaries = ["192.0.2.1"]\ncatalog = true\n'
ORIGIN, BY_TEMPLATE = wire(ZONE), Addition(template="t")


async def with_added(world, config=TEMPLATE):
    node = await world.node("192.0.2.100", config)
    assert await node.added.add(ORIGIN, BY_TEMPLATE)
    await trio.sleep(1)
    assert node.serial() == 1
    return node


async def restart(node, text):
    await node.kill()
    node.text = text
    await node.start()


async def test_it_lasts_follows_its_template_and_keeps_its_data_when_removed(autojump_clock, world):
    primary = Puppet(world)
    node = await with_added(world)
    assert not await node.added.add(ORIGIN, BY_TEMPLATE)
    del world.hosts[primary.ip]
    await node.reload(TEMPLATE + "ixfr = false")
    assert not node.zones.get(ORIGIN).config.ixfr
    await restart(node, TEMPLATE)
    assert node.serial() == 1
    await node.added.remove(ORIGIN)
    assert node.serial() is None
    await restart(node, TEMPLATE)
    assert node.serial() is None
    await node.added.add(ORIGIN, Addition(("192.0.2.2",)))
    assert node.serial() is None
    await node.added.remove(ORIGIN)
    await node.added.add(ORIGIN, BY_TEMPLATE)
    assert node.serial() == 1


async def test_without_its_template_a_reload_is_refused_and_a_start_leaves_it_out(autojump_clock, world):
    Puppet(world)
    node = await with_added(world)
    with pytest.raises(SecondarydError, match=r'added zone example\. would lose its settings: unknown template "t"'):
        await node.reload("")
    assert node.serial() == 1
    await restart(node, "")
    await node.reload()
    assert node.serial() is None
    await node.reload(TEMPLATE)
    assert node.serial() == 1
    await restart(node, "")
    await node.added.remove(ORIGIN)
    await node.reload(TEMPLATE)
    assert node.serial() is None


async def test_the_file_takes_a_zone_over_for_good(autojump_clock, world):
    Puppet(world)
    node = await with_added(world)
    await node.reload(TABLE)
    assert node.serial() == 1
    for command in node.added.remove(ORIGIN), node.added.add(ORIGIN, Addition(("192.0.2.1",))):
        with pytest.raises(SecondarydError, match="it is in the configuration"):
            await command
    await node.reload(TEMPLATE)
    assert node.serial() is None


async def test_a_catalog_gets_the_zone_only_when_it_is_removed(autojump_clock, world):
    producer = Producer(world)
    node = await with_added(world, TEMPLATE + CATALOG)
    await producer.publish(node, "one.invalid.", f"a.zones PTR {ZONE}")
    assert node.status().catalog is None
    assert await node.added.remove(ORIGIN) == wire("one.invalid.")
    assert node.serial() and node.status().catalog == "one.invalid."
    for command in node.added.remove(ORIGIN), node.added.add(ORIGIN, BY_TEMPLATE):
        with pytest.raises(SecondarydError, match=r"member of the catalog one\.invalid"):
            await command


@pytest.mark.parametrize(
    ("addition", "error"),
    [
        (Addition(template="tt"), 'unknown template "tt"'),
        (Addition(template="empty"), "it has no primaries"),
        (Addition(("192.0.2.1",), "cat"), 'has "catalog"'),
        (Addition(("192.0.2.1",), "odd"), '"min_retry" is above'),
        (Addition(("ns..example.com",)), "not a remote, an IP address or a host name"),
        (Addition(("0.0.0.0",)), "nothing can be sent"),
        (Addition(("192.0.2.1",) * 33), "at most 32"),
    ],
)
async def test_bad_settings_are_named_and_add_nothing(autojump_clock, world, addition, error):
    templates = '[templates.empty]\n[templates.cat]\ncatalog = true\n[templates.odd]\nmin_retry = "2h"'
    node = await world.node("192.0.2.100", templates)
    with pytest.raises(SecondarydError, match=error):
        await node.added.add(ORIGIN, addition)
    await node.reload()
    assert not node.zones.served


async def test_the_limit_counts_what_is_there_now(autojump_clock, world):
    Puppet(world)
    node = await with_added(world, TEMPLATE + "[limits]\nadded_zones = 1")
    with pytest.raises(SecondarydError, match=r"limits\.added_zones"):
        await node.added.add(wire("b."), BY_TEMPLATE)
    with pytest.raises(SecondarydError, match="other settings"):
        await node.added.add(ORIGIN, Addition(("192.0.2.2",)))
    await node.added.remove(ORIGIN)
    assert await node.added.add(wire("b."), BY_TEMPLATE)


async def test_neither_command_reads_the_other_zones(autojump_clock, world, monkeypatch):
    node = await world.node("192.0.2.100", TEMPLATE)
    for number in range(50):
        await node.added.add(wire(f"z{number}."), BY_TEMPLATE)
    rows, items = [], Table.items
    monkeypatch.setattr(Table, "items", lambda *given: (rows.append(row) or row for row in items(*given)))
    await node.added.add(ORIGIN, BY_TEMPLATE)
    await node.added.remove(ORIGIN)
    assert len(rows) < 5
