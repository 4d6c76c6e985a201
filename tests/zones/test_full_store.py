"""The data of removed zones goes first when the store is full."""

import trio

from secondaryd.store.zone_list import removed_zones
from tests.simulation.world import open_world

DAY = 86400


def configured(folder, *names, limit="1G"):
    for name in names:
        hosts = "".join(f"h{number} TXT {'x' * 200}\n" for number in range(2000))
        (folder / name).write_text(f"$TTL 60\n@ SOA ns admin 1 1 1 604800 1\n@ NS ns.other.\n{hosts}")
    zones = "".join(f'[zones.{name}]\nfile = "{folder / name}"\n' for name in names)
    return f'[server]\nlisten = ["127.0.0.1:53"]\n[limits]\nstore_size = "{limit}"\n{zones}'


def kept(node):
    with node.store.read() as txn:
        return [removed.origin[1:2].decode() for removed in removed_zones(txn)]


async def with_two_removed(world, folder):
    node = await world.node("192.0.2.1", configured(folder, "a", "b"))
    for names in "ab", "b", "":
        for reading in (await node.reload(configured(folder, *names))).values():
            await reading.wait()
        await trio.sleep(DAY)
    assert kept(node) == ["a", "b"]
    return node


async def test_the_oldest_gives_way_to_a_zone_that_does_not_fit(tmp_path, autojump_clock):
    async with open_world(tmp_path) as world:
        node = await with_two_removed(world, tmp_path)
        with node.store.read() as txn:
            limit = txn.nodes.size() * 5 // 4
        (reading,) = (await node.reload(configured(tmp_path, "c", limit=f"{limit >> 10}K"))).values()
        await reading.wait()
        assert "limits.store_size" in reading.error
        await trio.sleep(70)
        assert (node.serial("c."), kept(node)) == (1, ["b"])
