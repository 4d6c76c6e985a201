"""Flushes when other servers lag or are down."""

import pytest
import trio

from secondaryd.wire.text import name_to_text
from tests.fanout.zones import ZONE as FAN_ZONE
from tests.store.stores import wire

WAITS = 'wait_for = ["x"]\nwait_limit = "30s"'


async def test_a_dead_server_costs_one_wait_for_all_zones(autojump_clock, rig):
    other = wire(f"other.{FAN_ZONE}")
    await rig.start("www A 192.0.2.1", zone=WAITS, zones=(FAN_ZONE, name_to_text(other)))
    rig.others["x"] = None
    await rig.publish("www A 192.0.2.2")
    await trio.sleep(29)
    assert rig.a.take_names() == []
    await trio.sleep(2)
    assert rig.a.take_names() == ["www"]
    await rig.publish("www A 192.0.2.2", other)
    await trio.sleep(0.1)
    assert rig.a.take_names() == ["www.other"] and rig.status(origin=other).partial


@pytest.mark.parametrize("behind", [1, 5])
async def test_a_server_that_is_always_behind_starves_no_flush(autojump_clock, rig, behind):
    await rig.start("www TXT 1", zone=WAITS)
    for serial in range(2, 40):
        await rig.publish(f"www TXT {serial}")
        rig.others["x"] = max(1, serial - behind)
        await trio.sleep(0.5)
    assert len(rig.a.take_names()) >= 30 // (behind + 1)


async def test_a_dead_server_widens_nothing_for_a_cache_that_keeps_up(autojump_clock, rig):
    await rig.start("", zone=WAITS, cache="max_backlog = 10")
    rig.others["x"] = None
    for count in range(1, 100):
        await rig.publish("; ".join(f"h{number} TXT x" for number in range(count)))
        await trio.sleep(0.1)
    await trio.sleep(40)
    assert len(rig.rows()) <= 2 * 41 and not any(flush.scope for flush in rig.a.taken)
    assert len(set(rig.a.take_names())) == 99 and rig.status().partial
    rig.others["x"] = 100
    await trio.sleep(40)
    assert FAN_ZONE in rig.a.take_names() and not rig.status().partial and rig.rows() == []


async def test_a_cache_is_partial_until_it_has_passed_the_flush_to_its_peers(autojump_clock, rig):
    await rig.start("www A 192.0.2.1")
    rig.a.lacks_peer = True
    await rig.publish("www A 192.0.2.2")
    await trio.sleep(1)
    await rig.crash()
    await rig.start()
    await trio.sleep(60)
    assert (rig.status().partial, rig.status().awaits_peers, rig.a.take_names().count("www")) == (True, True, 1)
    rig.a.lacks_peer = False
    await trio.sleep(5)
    assert (rig.status().partial, rig.a.take_names().count("www"), rig.rows()) == (False, 1, [])
