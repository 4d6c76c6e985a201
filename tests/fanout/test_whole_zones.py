"""Zones that come, go and return, and the pacing of their flushes, in virtual time."""

import itertools
import time

import pytest
import trio

from secondaryd.fanout.drivers.base import CacheFault
from secondaryd.fanout.send.paced import MERGE_AT
from secondaryd.fanout.send.pacing import BATCH_TIME, BATCH_ZONES, FLOOD, QUIET, REST_FACTOR, SAMPLES, Arrivals
from secondaryd.store import zone_list
from secondaryd.wire.text import name_from_text
from tests.fanout.zones import ORIGIN, ZONE, flush, targets

WHOLE = targets([flush("@ SOA subtree")])
MANY = [f"z{n}.many.test." for n in range(3 * MERGE_AT)]


async def cold_start(rig, zones=MANY, **settings):
    await rig.start(None, zones=zones, **settings)
    for origin in rig.config.zones:
        await rig.publish("", origin)


def flushed(cache):
    return {each.name for each in cache.taken}


async def test_a_first_version_is_flushed_whole_and_once(autojump_clock, rig):
    rig.a.needs_repeat = True
    await cold_start(rig, [ZONE])
    await trio.sleep(60)
    assert (targets(rig.a.taken), len(rig.a.attempts)) == (WHOLE, 1)
    assert (rig.status().confirmed_serial, rig.rows()) == (1, [])


@pytest.mark.parametrize(
    ("fault", "below_ours", "is_told"),
    [(CacheFault.STOPPED, False, False), (CacheFault.STOPPED, True, True), (CacheFault.UNREACHABLE, False, True)],
)
async def test_only_a_cache_that_was_not_running_misses_a_first_version(
    autojump_clock, rig, fault, below_ours, is_told
):
    await rig.start(zones=["test."] if below_ours else ["other."])
    rig.configure(zones=[ZONE])
    rig.a.fault = fault
    await rig.publish("")
    await trio.sleep(10)
    rig.a.fault = None
    await trio.sleep(10)
    assert (bool(rig.a.taken), rig.rows()) == (is_told, [])


@pytest.mark.parametrize("way", ["reload", "restart", "reload with a change"])
async def test_a_cache_that_was_not_listed_during_a_change_is_flushed_whole(autojump_clock, rig, way):
    await rig.start("www TXT old")
    if way == "restart":
        await rig.crash()
        await rig.start(caches="a")
    rig.configure(caches="a")
    await rig.publish("www TXT new")
    await trio.sleep(1)
    if way == "restart":
        await rig.crash()
        await rig.start()
    elif way == "reload":
        rig.configure()
    else:
        rig.originator._upkeep.review = lambda _: None  # The change gets its commit first.
        rig.configure()
        await rig.publish("www TXT new")
    await trio.sleep(10)
    assert (targets(rig.b.take()), rig.a.take_names()) == (WHOLE, ["www"])
    assert rig.status("b").confirmed_serial == rig.serials[ORIGIN]


async def test_a_new_cache_keeps_a_zone_that_has_long_been_unchanged(autojump_clock, rig, monkeypatch):
    await rig.start(caches="a")
    later = time.time() + 8 * 86400
    monkeypatch.setattr("time.time", lambda: later)
    rig.configure()
    await trio.sleep(10)
    await rig.publish("www TXT new")
    await trio.sleep(10)
    assert rig.b.take_names() == ["www"]


async def test_a_removed_zone_is_flushed_twice_and_leaves_nothing_behind(autojump_clock, rig):
    await rig.start()
    rig.a.needs_repeat = True
    await rig.remove()
    await trio.sleep(5)
    assert (targets(rig.a.taken), len(rig.a.taken), targets(rig.b.taken)) == (WHOLE, 2, WHOLE)
    assert (rig.rows(), rig.rows("boxes"), (await rig.originator.status())[0].confirmed) == ([], [], 1)


@pytest.mark.parametrize("while_down", [False, True])
async def test_a_removal_outlasts_an_outage_and_a_crash(autojump_clock, rig, while_down):
    await rig.start()
    rig.a.fault = CacheFault.STOPPED
    if not while_down:
        await rig.remove()
    await trio.sleep(10)
    await rig.crash()
    await rig.store.write(lambda txn: zone_list.remove(txn, [ORIGIN], 0))
    await rig.start(zones=[])
    await trio.sleep(1000)
    assert ((await rig.originator.status())[0].backlog, rig.a.taken) == (1, [])
    rig.a.fault = None
    await trio.sleep(10)
    assert (targets(rig.a.taken), rig.rows(), rig.rows("boxes")) == (WHOLE, [], [])


async def test_a_zone_that_is_reset_keeps_its_flush_and_its_outbox(autojump_clock, rig):
    await rig.start()
    rig.a.fault = CacheFault.STOPPED
    await rig.remove()
    rig.configure()
    await rig.publish("")
    await trio.sleep(10)
    rig.a.fault = None
    await trio.sleep(10)
    assert ([each.rewinds for each in rig.a.taken], rig.status().confirmed_serial) == ([True], 2)


async def test_the_flush_of_a_removed_zone_waits_for_the_cache_and_then_leaves_nothing(autojump_clock, rig):
    await rig.start()
    rig.a.fault = CacheFault.REFUSED
    await rig.remove()
    await trio.sleep(4 * 3600)
    assert (await rig.originator.status())[0].backlog == 1
    rig.a.fault = None
    await trio.sleep(100)
    assert (rig.rows(), rig.rows("boxes"), (await rig.originator.status())[0].backlog) == ([], [], 0)


async def test_a_catalogs_own_records_are_no_change(autojump_clock, rig):
    await cold_start(rig, [ZONE], zone="catalog = true")
    await rig.publish("m.zones PTR member.test.")
    await rig.remove()
    await trio.sleep(60)
    assert (rig.a.attempts, rig.rows("boxes")) == ([], [])


@pytest.mark.parametrize("delay", [0.001, 1], ids=["a quick cache", "a slow one"])
async def test_a_cold_start_is_sent_in_batches_at_a_pace(autojump_clock, rig, delay):
    rig.a.delay = delay
    await cold_start(rig, cache="zone_rate = 50")
    await trio.sleep(120)
    assert (flushed(rig.a), rig.rows()) == (set(rig.config.zones), [])
    assert len(rig.a.batches) <= len(MANY) / BATCH_ZONES + 2
    for (earlier, later), batch in zip(itertools.pairwise(rig.a.attempts), rig.a.batches, strict=False):
        assert later - earlier >= max(len(batch.flushes) / 50, REST_FACTOR * delay)


@pytest.mark.parametrize("settings", [{"cache": 'merge_under = "many.test"'}, {"zones": [*MANY, "many.test."]}])
async def test_many_zones_merge_under_a_name_that_is_ours_or_is_allowed(autojump_clock, rig, settings):
    await cold_start(rig, **settings)
    await trio.sleep(60)
    assert name_from_text("many.test.") in flushed(rig.a)
    assert (len(rig.a.taken) < 10, rig.rows()) == (True, [])


async def test_a_cache_that_walks_for_each_zone_is_never_kept_busy_for_long(autojump_clock, rig):
    rig.a.walks, rig.a.walk_time = True, BATCH_TIME / 4.5
    await cold_start(rig)
    await trio.sleep(120)
    assert (flushed(rig.a), max(len(batch.flushes) for batch in rig.a.batches)) == (set(rig.config.zones), 4)


@pytest.mark.parametrize(
    ("setting", "outage", "merges"),
    [('merge_after = "15m"', 0, True), ('merge_after = "15m"', 100, True), ("", 0, False)],
)
async def test_zones_that_would_take_too_long_go_in_one_flush_of_a_name_above_only_if_that_is_set(
    autojump_clock, rig, setting, outage, merges
):
    rig.a.walks, rig.a.walk_time, rig.a.fault = True, 0.5, CacheFault.UNREACHABLE if outage else None
    await cold_start(rig, [*MANY, ZONE], cache=setting)
    await trio.sleep(outage)
    rig.a.fault = None
    await trio.sleep(1600)
    above = [each.name for each in rig.a.taken if each.name not in rig.config.zones]
    assert (above, ORIGIN in flushed(rig.a), rig.rows()) == ([name_from_text("many.test.")] * merges, True, [])
    assert len(rig.a.taken) <= SAMPLES + 2 if merges else len(rig.a.taken) == len(MANY) + 1
    assert flushed(rig.b) == set(rig.config.zones)


def test_nothing_is_sent_during_a_flood_of_zones_unless_it_goes_on_for_a_minute():
    arrivals, held = Arrivals(0), []
    for count in range(70 * 2 * FLOOD):
        arrivals.note(now := count / (2 * FLOOD), is_first=not count)
        held += [now] * bool(arrivals.hold(now))
    assert (held[0], round(held[-1]), len(held)) == (0.5, 60, 119 * FLOOD)
    assert [arrivals.have_ended(now + later, 900) for later in (0, QUIET)] == [False, True]
    assert arrivals.have_ended(now, 60)


@pytest.mark.parametrize("fault", [None, CacheFault.UNREACHABLE])
async def test_first_versions_that_wait_their_turn_are_a_backlog_but_no_lag(autojump_clock, rig, fault):
    rig.a.fault = fault
    await cold_start(rig, cache="zone_rate = 1")
    await trio.sleep(100.5)
    status = (await rig.originator.status())[0]
    assert (status.backlog, status.lag > 60) == ((len(MANY), True) if fault else (len(MANY) - 101, False))
    assert rig.status(origin=name_from_text(MANY[-1])).lag == 0


async def test_an_edit_does_not_wait_for_its_turn_in_a_cold_start(autojump_clock, rig):
    await cold_start(rig, cache="zone_rate = 1")
    await rig.publish("www TXT x", last := name_from_text(MANY[-1]))
    await trio.sleep(0.01)
    assert (last in flushed(rig.a), rig.status(origin=last).confirmed_serial) == (True, 2)
    assert (await rig.originator.status())[0].backlog >= len(MANY) - 3


async def test_a_zone_that_the_cache_refuses_holds_up_no_other(autojump_clock, rig):
    rig.a.fault, rig.a.faulty_zone = CacheFault.REFUSED, name_from_text(MANY[10])
    await cold_start(rig)
    await trio.sleep(60)
    assert flushed(rig.a) == set(rig.config.zones) - {rig.a.faulty_zone}
    assert ((await rig.originator.status())[0].backlog, (await rig.originator.status())[0].error) == (1, "refused")


async def test_zones_that_the_cache_ignores_do_not_spoil_every_batch_again_and_again(autojump_clock, rig):
    """PowerDNS Recursor drops a NOTIFY for a zone that it does not allow, which looks like an outage."""
    rig.a.fault, rig.a.faulty_zone = CacheFault.UNREACHABLE, name_from_text(MANY[BATCH_ZONES - 1])
    await cold_start(rig, MANY[: 2 * BATCH_ZONES])
    await trio.sleep(120)
    assert flushed(rig.a) == set(rig.config.zones) - {rig.a.faulty_zone}
    assert sum(len(batch.flushes) for batch in rig.a.batches) < 3 * len(rig.config.zones)


async def test_a_dead_cache_is_not_tried_for_every_zone(autojump_clock, rig):
    rig.a.fault = CacheFault.UNREACHABLE
    await cold_start(rig)
    await trio.sleep(100)
    assert len(rig.a.attempts) < 40
    rig.a.fault = None
    await trio.sleep(20)
    assert (flushed(rig.a), rig.rows()) == (set(rig.config.zones), [])
