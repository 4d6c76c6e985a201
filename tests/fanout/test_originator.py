"""The outbox and its senders, in virtual time."""

import random
from dataclasses import replace

import pytest
import trio

from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.base import CacheFault
from secondaryd.fanout.originator import ORPHAN_AGE
from secondaryd.fanout.request import FlushRequest
from secondaryd.wire.text import name_from_text
from tests.fanout.zones import ORIGIN, ZONE, flush, targets

MOMENT, HOUR, DAY = 0.01, 3600, 86400
OLD, NEW, NEWER = (f"www A 192.0.2.{n}" for n in (1, 2, 3))
BOTH = 'wait_for = ["x", "y"]\nwait_limit = "30s"'


def hosts(count, value):
    return "; ".join(f"h{n} TXT v{value}" for n in range(count))


async def test_a_change_reaches_every_cache_at_once_and_leaves_nothing_behind(autojump_clock, rig):
    await rig.start(OLD)
    await trio.sleep(HOUR)
    assert rig.a.attempts == []
    await rig.publish(NEW)
    await trio.sleep(MOMENT)
    assert targets(rig.a.taken) == targets(rig.b.taken) == targets([flush("www A"), flush("@ SOA")])
    assert (rig.status().confirmed_serial, rig.status().backlog, rig.status().confirmed) == (2, 0, 2)
    assert await rig.originator.status() == rig.originator.zone_status(ORIGIN)
    assert rig.rows() == []


async def test_a_dead_cache_delays_no_other_and_later_gets_each_flush_once(autojump_clock, rig):
    await rig.start(OLD)
    rig.a.fault, rig.a.delay = CacheFault.UNREACHABLE, 2
    for body in NEW, NEWER, f"{OLD}; new TXT x":
        await rig.publish(body)
        await trio.sleep(MOMENT)
        assert "www" in rig.b.take_names()
    await trio.sleep(600)
    status = rig.status()
    assert (status.confirmed_serial, status.backlog, status.error) == (None, 3, "unreachable")
    assert 600 < status.lag < 601
    assert len(rig.a.attempts) < 100
    rig.a.fault = None
    await trio.sleep(10)
    assert rig.a.take_names() == ["new", "www"]
    assert rig.a.serials == [4]
    assert (rig.status().confirmed_serial, rig.status().error, rig.status().lag) == (4, None, 0)


async def test_a_flush_outlives_the_old_ttl_since_a_cache_may_keep_records_longer(autojump_clock, rig):
    await rig.start("www 60 A 192.0.2.1")
    rig.a.fault = CacheFault.REFUSED
    await rig.publish("www 60 A 192.0.2.2")
    await trio.sleep(DAY)
    assert (rig.status().backlog, rig.status().confirmed_serial) == (2, None)
    rig.a.fault = None
    await trio.sleep(100)
    assert (rig.a.take_names(), rig.status().confirmed_serial, rig.rows()) == (["www"], 2, [])


async def test_a_change_during_the_sending_of_its_predecessor_is_sent_too(autojump_clock, rig):
    await rig.start(OLD)
    rig.a.delay = 1
    await rig.publish(NEW)
    await trio.sleep(0.5)
    await rig.publish(NEWER)
    await trio.sleep(0.6)
    assert rig.status().confirmed_serial is None
    await trio.sleep(1)
    assert (rig.a.take_names(), rig.a.serials, rig.status().confirmed_serial) == (["www", "www"], [2, 3], 3)


@pytest.mark.parametrize("step", [4, 30], ids=["little by little", "at once"])
async def test_a_backlog_past_its_bound_becomes_one_flush_of_the_zone(autojump_clock, rig, step):
    await rig.start(cache="max_backlog = 10")
    rig.a.fault = CacheFault.UNREACHABLE
    for count in range(step, 31, step):
        await rig.publish(hosts(count, 1))
        await trio.sleep(MOMENT)
        assert rig.status().backlog <= 10
    rig.a.fault = None
    await trio.sleep(10)
    assert flush("@ SOA subtree")[:3] in targets(rig.a.taken)
    assert (flush("@ SOA subtree")[:3] in targets(rig.b.taken)) == (step > 10)


async def test_an_unsupporting_cache_is_shown_and_tried_slowly_until_a_reload(autojump_clock, rig):
    await rig.start(OLD)
    rig.a.fault = CacheFault.UNSUPPORTED
    for count in range(100):
        await rig.publish(hosts(1, count))
        await trio.sleep(3)
    assert rig.status().unsupported
    assert 3 <= len(rig.a.attempts) <= 6
    rig.a.fault = None
    rig.configure()
    await trio.sleep(MOMENT)
    assert (rig.status().unsupported, rig.status().confirmed_serial) == (False, 101)


async def test_a_partial_flush_is_shown_while_old_answers_can_remain(autojump_clock, rig):
    await rig.start("*.w TXT old")
    rig.a.narrow = True
    await rig.publish("*.w TXT new")
    await trio.sleep(HOUR - 1)
    assert (rig.status("a").partial, rig.status("a").partial_reason, rig.status("b").partial) == (True, "narrow", False)
    await trio.sleep(2)
    assert not rig.status("a").partial


@pytest.mark.parametrize("fault", list(CacheFault))
async def test_one_zones_trouble_does_not_hold_up_another(autojump_clock, rig, fault):
    await rig.start(OLD, zones=[ZONE, "other.test."])
    rig.a.fault, rig.a.faulty_zone = fault, ORIGIN
    await rig.publish(NEW)
    await trio.sleep(100)
    await rig.publish(NEW, name_from_text("other.test."))
    await trio.sleep(MOMENT)
    assert rig.a.take_names() == ["www.other.test."]
    whole = (await rig.originator.status())[0]
    assert (whole.backlog, whole.confirmed_serial, whole.error) == (2, None, fault.name.lower())


async def test_a_dead_cache_is_probed_for_one_zone_at_a_time_and_then_gets_all(autojump_clock, rig):
    await rig.start(OLD, zones=[f"z{n}.test." for n in range(50)])
    rig.a.fault = CacheFault.UNREACHABLE
    for origin in rig.config.zones:
        await rig.publish(NEW, origin)
    await trio.sleep(100)
    assert len(rig.a.attempts) < 50 + 30
    rig.a.fault = None
    await trio.sleep(5.1)
    assert len(rig.a.take()) == 50


async def test_a_stock_cache_is_told_everything_again_after_fetches_have_landed(autojump_clock, rig):
    await rig.start()
    rig.a.needs_repeat = True
    await rig.publish(NEW)
    await trio.sleep(0.9)
    assert [each.denied for each in rig.a.take()] == [True]
    assert (rig.status().confirmed_serial, rig.status().backlog) == (2, 0)
    await trio.sleep(HOUR)
    assert [each.denied for each in rig.a.take()] == [True]
    assert rig.rows() == []


async def test_a_change_that_overtakes_a_repeat_does_its_work_too(autojump_clock, rig):
    await rig.start()
    rig.a.needs_repeat = True
    for body in NEW, NEWER:
        await rig.publish(body)
        await trio.sleep(MOMENT)
    assert [each.denied for each in rig.a.take()] == [True, True]


async def test_the_flush_waits_for_the_other_servers(autojump_clock, rig):
    await rig.start(OLD, zone=BOTH)
    await rig.publish(NEW)
    rig.others["x"] = 2
    await trio.sleep(4)
    assert (rig.a.attempts, rig.status().backlog) == ([], 2)
    rig.others["y"] = 3
    await trio.sleep(0.6)
    assert rig.a.take_names() == ["www"]
    polls = rig.polls
    await trio.sleep(HOUR)
    assert (rig.a.take(), rig.rows(), rig.polls) == ([], [], polls)


async def test_each_straggler_brings_another_flush_even_past_the_ttl_and_a_restart(autojump_clock, rig):
    await rig.start(OLD, zone=BOTH)
    await rig.publish(NEW)
    await trio.sleep(29)
    assert rig.a.take() == []
    await trio.sleep(2)
    assert (rig.a.take_names(), rig.status().confirmed_serial) == (["www"], 2)
    assert rig.status().partial_reason == "it can fetch old answers again from x, y"
    rig.others["x"] = 2
    await trio.sleep(60)
    assert rig.a.take_names() == ["www"]
    await rig.crash()
    await rig.start(zone=BOTH)
    await trio.sleep(2 * HOUR)
    assert rig.a.take() == []
    rig.others["y"] = 2
    await trio.sleep(31)
    assert (rig.a.take_names(), rig.rows()) == (["www"], [])


async def test_after_the_serial_goes_back_a_server_with_the_higher_one_lags(autojump_clock, rig):
    await rig.start(OLD, zone=BOTH)
    rig.serials[ORIGIN], rig.others = 99, {"x": 100, "y": 1}
    await rig.publish(f"{OLD}; early TXT x")
    await trio.sleep(1)
    rig.serials[ORIGIN], rig.others = 4, {"x": 100, "y": 5}
    await rig.publish(f"{NEW}; early TXT x")
    await trio.sleep(10)
    assert rig.a.attempts == []
    rig.others["x"] = 5
    await trio.sleep(2)
    assert (rig.a.take_names(), rig.rows()) == (["early", "www"], [])


@pytest.mark.parametrize("changed", [1, 8, 30], ids=["as it is", "merged", "too large to plan"])
async def test_that_the_serial_went_back_outlasts_later_changes_and_a_crash(autojump_clock, rig, changed):
    await rig.start(cache="max_backlog = 10")
    rig.a.fault, rig.serials[ORIGIN] = CacheFault.UNREACHABLE, 2**32 - 10
    for count in changed, changed * 2:
        await rig.publish(hosts(count, count))
    await rig.crash()
    rig.a.fault = None
    await rig.start()
    await trio.sleep(MOMENT)
    assert [each.name for each in rig.a.taken if each.rewinds] == [ORIGIN]


async def test_a_dead_server_delays_only_the_first_change_and_is_given_up_at_soa_expire(autojump_clock, rig):
    timers = "60 60 7200 300"
    await rig.start(OLD, zone='wait_for = ["y"]')
    rig.others["y"] = 2
    await rig.publish(OLD, timers=timers)
    await trio.sleep(1)
    rig.others["y"] = None
    await rig.publish(NEW, timers=timers)
    await trio.sleep(100)
    rig.a.take()
    await rig.publish(NEWER, timers=timers)
    await trio.sleep(MOMENT)
    assert rig.a.take_names() == ["www"]
    await trio.sleep(7200 + HOUR + 10)
    polls = rig.polls
    await trio.sleep(DAY)
    assert (rig.rows(), rig.polls) == ([], polls)


@pytest.mark.parametrize("seed", range(5))
async def test_no_mix_of_crashes_and_outages_loses_a_flush(autojump_clock, rig, seed):
    chance, values, changed_at = random.Random(seed), dict.fromkeys(range(8), 0), {}
    await rig.start(hosts(8, 0))
    rig.a.delay = 0.3
    for step in range(1, 60):
        values[host := chance.randrange(8)] = step
        await rig.publish("; ".join(f"h{n} TXT v{value}" for n, value in values.items()))
        changed_at[f"h{host}"] = step + 1
        rig.a.fault = chance.choice([None, CacheFault.SILENT, CacheFault.REFUSED])
        await trio.sleep(chance.random() / 2)
        if chance.random() < 0.3:
            await rig.crash()
            await rig.start()
    rig.a.fault = None
    await trio.sleep(100)
    for host, serial in changed_at.items():
        assert rig.a.told_at[flush(f"{host} TXT").name] >= serial
    assert (rig.status().confirmed_serial, rig.rows()) == (60, [])


async def test_a_reload_keeps_a_backlog_unless_its_cache_is_gone_or_no_longer_listed(autojump_clock, rig):
    await rig.start(OLD)
    rig.a.fault = rig.b.fault = CacheFault.UNREACHABLE
    await rig.publish(NEW)
    rig.configure(caches="a", cache='timeout = "9s"')
    await trio.sleep(10)
    tried = len(rig.b.attempts)
    assert (rig.status().backlog, len(rig.rows()), len(rig.rows("boxes"))) == (2, 2, 1)
    rig.originator.adopt(ORIGIN, replace(rig.config.zones[ORIGIN], caches=()))
    await trio.sleep(60)
    assert (rig.rows(), rig.rows("boxes"), rig.originator.zone_status(ORIGIN)) == ([], [], [])
    assert len(rig.b.attempts) == tried


async def test_what_was_removed_while_we_were_down_is_cleared_away(autojump_clock, rig):
    await rig.start(OLD)
    rig.b.fault = CacheFault.UNREACHABLE
    await rig.publish(NEW)
    await rig.crash()
    await rig.start(caches="a")
    await trio.sleep(ORPHAN_AGE + 1)
    assert (rig.rows(), len(rig.rows("boxes"))) == ([], 1)


async def test_the_stored_form_stays_as_documented(autojump_clock, rig):
    await rig.start(OLD, caches="a")
    await trio.sleep_until(1024)
    await rig.publish(NEW)
    outbox, time = b"\1a" + ORIGIN, bytes.fromhex("4090000000000000")
    assert rig.rows()[1] == (outbox + b"\3www\0\1\0", bytes.fromhex("00000002 00000e10") + time + time + b"\0\0")
    ((key, value),) = rig.rows("boxes")
    assert (key, value[:28]) == (outbox, bytes.fromhex("00000002 00000002") + time + b"\xff" * 8 + b"\0\0\x0e\x10")


async def test_the_operator_can_flush_by_hand(autojump_clock, rig):
    await rig.start(OLD)
    rig.b.fault = CacheFault.UNSUPPORTED
    planned = await rig.originator.expire_now(FlushRequest(f"WWW.{ZONE}", "aaaa", "rrset", dry_run=True))
    assert [(each.result, each.messages) for each in planned] == [("planned", (f"www.{ZONE} AAAA",))] * 2
    assert rig.a.attempts == []
    outcomes = await rig.originator.expire_now(FlushRequest(f"*.w.{ZONE}"))
    assert [(each.cache, each.result) for each in outcomes] == [("a", "confirmed"), ("b", "unsupported")]
    assert rig.a.take() == [flush("w A subtree")]
    assert len(await rig.originator.expire_now(FlushRequest("elsewhere.test", caches=("a",)))) == 1


@pytest.mark.parametrize(
    ("asked", "complaint"),
    [
        (FlushRequest("elsewhere.test"), "in no zone that has caches"),
        (FlushRequest(ZONE, caches=("c",)), "there are: a, b"),
        (FlushRequest("a..b"), "bad name"),
        (FlushRequest(ZONE, "NOPE"), "unknown record type"),
        (FlushRequest(ZONE, "ANY"), "leave the type out"),
        (FlushRequest(ZONE, scope="rrset"), "give its type"),
    ],
)
async def test_a_request_that_makes_no_sense_says_why(autojump_clock, rig, asked, complaint):
    await rig.start()
    with pytest.raises(SecondarydError, match=complaint):
        await rig.originator.expire_now(asked)
