"""NOTIFY on command, and to the servers in the NS records."""

import pytest
import trio

from secondaryd.daemon import all_zones as commands
from secondaryd.downstream.name_servers import MAX_ADDRESSES, MAX_SERVERS
from secondaryd.downstream.notices import TRIES_FOR_NS
from secondaryd.errors import SecondarydError
from tests.simulation.puppet import SOA, Puppet, follow
from tests.simulation.world import ZONE
from tests.store.stores import records_of, wire


async def primary(world, text, settings="notify_ns = true"):
    (world.folder / "zone").write_text(f"$TTL 60\n@ SOA hidden admin 1 3600 600 604800 60\n{text}")
    config = f'server.listen = ["192.0.2.100"]\n[zones."{ZONE}"]\nfile = "../zone"\n{settings}\n'
    node = await world.node("192.0.2.100", config)
    await trio.sleep(1)
    return node


def notify(node, zone=ZONE):
    return commands.notify(node.zones, node.daemon.notifier, zone and wire(zone), node.store.now(), wait=True)


async def test_all_but_the_primary_and_ourselves_are_told_once(autojump_clock, world):
    servers = [Puppet(world, f"192.0.2.{last}") for last in (1, 2, 3, 4)]
    world.names["far.test."] = ("192.0.2.3", "224.0.0.1", "0.0.0.0", "255.255.255.255", "169.254.0.1")
    text = "".join(f"@ NS {name}\n" for name in ("HIDDEN", "we", "ns.sub", "twin", "far.test.", "listed"))
    text += (
        "hidden A 192.0.2.1\nwe A 192.0.2.100\nsub NS ns.sub\nns.sub A 192.0.2.2\ntwin A 192.0.2.2\nlisted A 192.0.2.4"
    )
    node = await primary(world, text, 'notify_ns = true\nnotify = ["192.0.2.4"]')
    assert [server.notifies() for server in servers] == [0, 1, 1, 1]
    [outcome] = await notify(node)
    assert outcome.errors == dict.fromkeys(["192.0.2.2:53", "192.0.2.3:53", "192.0.2.4:53"])
    assert world.looked_up == ["far.test."]


async def test_without_the_setting_no_name_is_looked_up(autojump_clock, world):
    server = Puppet(world, "192.0.2.2")
    node = await primary(world, "@ NS ns\n@ NS far.test.\nns A 192.0.2.2", "")
    assert (server.asked, world.looked_up, await notify(node, None)) == ([], [], [])
    with pytest.raises(SecondarydError, match="nobody to notify"):
        await notify(node)


async def test_a_name_that_fails_slowly_delays_no_other_and_is_reported(autojump_clock, world):
    server = Puppet(world, "192.0.2.2")
    node = await primary(world, "@ NS ns\n@ NS a.test.\nns A 192.0.2.2")
    assert server.notifies() == 1
    [outcome] = await notify(node)
    assert outcome.errors == {"192.0.2.2:53": None, "a.test.": "cannot find its address: no such name"}
    assert "a.test." in [one.address for one in node.status().downstreams if one.error]
    world.names["a.test."] = ("192.0.2.2",)
    await trio.sleep(60)
    await notify(node)
    assert not any(one.error for one in node.status().downstreams)


async def test_a_zone_can_cause_only_so_many_messages(autojump_clock, world):
    silent = [Puppet(world, f"10.0.{n}.{m}") for n in range(40) for m in range(10)]
    for server in silent:
        server.script[SOA] = lambda _: ()
    text = "".join(f"@ NS ns{n}\nns{n} A 10.0.{n}.{m}\n" for n in range(40) for m in range(10))
    node = await primary(world, text)
    await trio.sleep(3000)
    assert sum(server.notifies() for server in silent) == MAX_SERVERS * MAX_ADDRESSES * TRIES_FOR_NS
    assert not node.daemon.notifier.owed


async def test_a_new_version_goes_to_its_own_ns_set(autojump_clock, world):
    upstream, new = Puppet(world), Puppet(world, "192.0.2.9")
    node = await follow(world, upstream, extra="notify_ns = true")
    upstream.records, upstream.serial = records_of(ZONE, "@ NS new\nnew A 192.0.2.9"), 2
    summary = await commands.refresh_all(node.zones, node.store.now, wait=True)
    await trio.sleep(1)
    assert (summary.zones, summary.changed, summary.errors, new.notifies()) == (1, 1, {}, 1)


async def test_a_zone_with_no_version_is_not_announced(autojump_clock, world):
    node = await follow(world, "192.0.2.1", extra='notify = ["192.0.2.2"]')
    with pytest.raises(SecondarydError, match="not been loaded"):
        await notify(node)
    assert "connection refused" in (await commands.refresh_all(node.zones, node.store.now, wait=True)).errors[ZONE]
