"""The cache `b` fetches from `a`, and each cache is tried at a start. All in virtual time."""

import pytest
import trio

from secondaryd.fanout.drivers.base import CacheFault
from secondaryd.fanout.originator import START_GRACE
from secondaryd.fanout.request import FlushRequest
from secondaryd.fanout.send.order import ORDER_LIMIT
from secondaryd.report.health import of_cache
from tests.fanout.zones import ZONE

AFTER = 'after = ["a"]'


async def test_a_cache_is_flushed_after_the_one_behind_it_and_again_after_its_repeat(autojump_clock, rig):
    await rig.start("www TXT old", b=AFTER)
    rig.a.delay, rig.a.needs_repeat = 2, True
    await rig.publish("www TXT new")
    await trio.sleep(60)
    assert [round(b - a, 1) for a, b in zip(rig.a.attempts, rig.b.attempts, strict=True)] == [2, 2]
    assert (rig.b.take_names(), rig.status("b").partial, rig.rows()) == (["www", "www"], False, [])


@pytest.mark.parametrize("crash", [False, True])
async def test_a_dead_cache_behind_makes_the_flush_late_and_partial_until_it_is_back(autojump_clock, rig, crash):
    await rig.start("www TXT old", b=AFTER)
    rig.a.fault = CacheFault.UNREACHABLE
    await rig.publish("www TXT new")
    await trio.sleep(ORDER_LIMIT - 1)
    assert rig.b.attempts == []
    await trio.sleep(2)
    if crash:
        await rig.crash()
        await rig.start(b=AFTER)
    await trio.sleep(100)
    assert (rig.b.take_names(), rig.status("b").partial_reason) == (["www"], "it can fetch old answers again from a")
    rig.a.fault = None
    await trio.sleep(10)
    assert (rig.b.take_names(), rig.status("b").partial, rig.rows()) == (["www"], False, [])


async def test_a_stream_of_changes_does_not_starve_the_cache_in_front(autojump_clock, rig):
    await rig.start(b=AFTER)
    rig.a.delay = 0.3
    for count in range(1, 30):
        await rig.publish("; ".join(f"h{n} TXT x" for n in range(count)))
        await trio.sleep(0.1)
    assert len(rig.b.take_names()) > 15


async def test_whole_zones_keep_the_order_however_long_they_wait(autojump_clock, rig):
    await rig.start(b=AFTER)
    rig.a.fault = CacheFault.UNREACHABLE
    await rig.remove()
    await trio.sleep(10 * ORDER_LIMIT)
    assert rig.b.attempts == []
    rig.a.fault = None
    await trio.sleep(10)
    assert (len(rig.b.taken), rig.rows("boxes")) == (1, [])


async def test_a_flush_by_hand_keeps_the_order(autojump_clock, rig):
    await rig.start(b=AFTER)
    rig.a.delay, rig.a.fault = 2, CacheFault.REFUSED
    outcomes = await rig.originator.expire_now(FlushRequest(ZONE))
    assert ([each.result for each in outcomes], rig.b.attempts[0] - rig.a.attempts[0]) == (["failed", "partial"], 2)


@pytest.mark.parametrize(("fault", "at_first"), [(CacheFault.STOPPED, "OK"), (CacheFault.REFUSED, "WARNING")])
async def test_a_cache_has_a_moment_to_start_together_with_us(autojump_clock, rig, fault, at_first):
    rig.a.fault = fault
    await rig.start()
    for wanted in at_first, "WARNING":
        await trio.sleep(0.6 * START_GRACE)
        status = (await rig.originator.status())[0]
        assert (status.error, of_cache(status).name) == (fault.name.lower(), wanted)


async def test_a_cache_is_tried_at_a_start_and_a_reload_until_it_works(autojump_clock, rig):
    rig.a.fault = CacheFault.STOPPED
    await rig.start()
    await trio.sleep(600)
    bad, good = await rig.originator.status()
    assert (bad.error, of_cache(bad).name, good.error, rig.b.checks) == ("stopped", "WARNING", None, 1)
    rig.a.fault = None
    await trio.sleep(31)
    assert (await rig.originator.status())[0].error is None
    rig.b.fault = CacheFault.REFUSED
    rig.configure()
    await trio.sleep(0.1)
    assert [each.error for each in await rig.originator.status()] == [None, "refused"]
