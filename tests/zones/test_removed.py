"""Zones that leave and come back, and zones that start from a seed file."""

import os
import time

import pytest
import trio

from secondaryd.errors import SecondarydError
from tests.simulation.puppet import AXFR, WEEK, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire


def is_empty(node):
    with node.store.read() as txn:
        return not any(any(table.items()) for table in (txn.nodes, txn.journal, txn.history, txn.garbage))


@pytest.mark.parametrize("restarts", [False, True])
async def test_a_zone_that_comes_back_has_its_old_deadline_and_is_transferred_afresh(autojump_clock, world, restarts):
    primary = Puppet(world, serial=9, offers=5000)
    node = await follow(world, primary)
    config = node.text
    del world.hosts[primary.ip]
    if restarts:
        await node.kill()
        node.text = ""
    await (node.start() if restarts else node.reload(""))
    await trio.sleep(1000)
    assert node.ask().rcode == 5
    assert [(one.name, one.serial) for one in await node.daemon.removed.status()] == [(ZONE, 9)]
    await node.reload(config)
    assert (node.serial(), 3990 < node.timer() < 4000) == (9, True)
    newcomer = Puppet(world, serial=9)
    newcomer.records = [a("theirs")]
    await trio.sleep(10)
    assert (node.ask("theirs.example.", 1).rcode, node.status().state) == (0, "current")


async def test_a_returned_zone_is_not_renewed_by_its_serial_alone(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=100)
    node = await follow(world, primary)
    config = node.text
    await node.reload("")
    primary.script[AXFR] = lambda request: iter([primary.say(request, rcode=5)])
    await node.reload(config)
    await trio.sleep(100)
    assert node.serial() is None


@pytest.mark.parametrize(("setting", "kept_for"), [("", WEEK), ('[server]\nkeep_removed = "1h"', 3600)])
async def test_its_data_is_deleted_in_the_end(autojump_clock, world, setting, kept_for):
    node = await follow(world, Puppet(world))
    await node.reload(setting)
    await trio.sleep(kept_for - 5)
    assert not is_empty(node)
    await trio.sleep(10)
    assert (is_empty(node), await node.daemon.removed.status()) == (True, [])


async def test_purge_deletes_it_now_and_only_once(autojump_clock, world):
    node = await follow(world, Puppet(world))
    await node.reload("")
    assert (await node.daemon.removed.purge(wire(ZONE))).serial == 1
    await trio.sleep(1)
    assert is_empty(node)
    with pytest.raises(SecondarydError, match="no data is kept"):
        await node.daemon.removed.purge(wire(ZONE))


async def test_a_hold_outlasts_a_slip_in_the_configuration(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    await node.versions.hold(node.zones.get(wire(ZONE)))
    config, primary.serial = node.text, 2
    await node.reload("")
    await node.reload(config)
    await trio.sleep(10)
    assert (node.serial(), node.status().held) == (1, "hold")


async def seeded(world, age, text="@ 60 SOA ns admin 7 60 60 1000 60\n@ NS ns\n"):
    (seed := world.folder / "seed").write_text(text)
    os.utime(seed, (time.time() - age,) * 2)
    return await follow(world, "192.0.2.1", extra='seed_file = "../seed"\n')


@pytest.mark.parametrize(("age", "left"), [(400, 600), (-9000, 1000)])
async def test_a_seed_is_served_for_what_is_left_of_its_time_and_replaced_whatever_the_serial(
    autojump_clock, world, age, left
):
    node = await seeded(world, age)
    assert (node.serial(), left - 30 < node.timer() < left) == (7, True)
    Puppet(world, serial=7)
    await trio.sleep(10)
    assert (node.ask("www.example.", 1).rcode, node.status().state) == (0, "current")


async def test_a_seed_never_revives_a_zone(autojump_clock, world):
    node = await seeded(world, 0)
    await trio.sleep(1001)
    await node.kill()
    await node.start()
    await trio.sleep(1)
    assert node.status().state == "expired"


@pytest.mark.parametrize(
    ("age", "text", "error"),
    [(2000, "@ 60 SOA ns admin 7 60 60 1000 60\n", "SOA expire is 1,000s"), (0, "@ A", "seed:1")],
)
async def test_a_bad_seed_is_reported_and_the_primary_is_still_followed(autojump_clock, world, age, text, error):
    node = await seeded(world, age, text)
    assert (node.serial(), error in node.status().error) == (None, True)
    Puppet(world)
    await trio.sleep(10)
    assert (node.serial(), node.status().error) == (1, None)


async def test_a_reload_fails_for_a_broken_seed_file_until_it_is_mended(autojump_clock, world):
    node = await seeded(world, 0, "@ A")
    errors = []
    for text in "@ A", "@ 60 SOA ns admin 7 60 60 1000 60\n@ NS ns\n":
        (world.folder / "seed").write_text(text)
        [reading] = (await node.reload()).values()
        await reading.wait()
        errors.append(reading.error)
    assert ("seed:1" in errors[0], errors[1], node.serial(), await node.reload()) == (True, None, 7, {})
