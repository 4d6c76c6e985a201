"""Events pass at once, and only a flood is held back for a moment."""

import pytest
import trio

from secondaryd.runtime.gathering import FLOOD, LONGEST, QUIET, Gathering
from secondaryd.runtime.schedule import Scheduler


@pytest.fixture
async def gathering(nursery):
    scheduler = Scheduler(trio.current_time)
    nursery.start_soon(scheduler.run)
    released = []
    made = Gathering(scheduler, lambda key: released.append((key, trio.current_time())))
    return made, released


@pytest.mark.parametrize(("keys", "gap"), [([7] * 500, 0.001), (range(500), 1.01 / FLOOD)], ids=["one key", "steady"])
async def test_without_a_flood_nothing_waits(autojump_clock, gathering, keys, gap):
    made, released = gathering
    for key in keys:
        made.add(key)
        assert released.pop() == (key, trio.current_time())
        await trio.sleep(gap)


async def test_a_flood_waits_until_it_has_ended_and_repeats_count_once(autojump_clock, gathering):
    made, released = gathering
    for key in *range(100), 50, 99:
        made.add(key)
    assert len(released) == FLOOD == 100 - len(made)
    await trio.sleep(2)
    assert [key for key, _ in released] == list(range(100))
    assert released[-1][1] == pytest.approx(QUIET, abs=0.01)
    made.add("later")
    assert released[-1][0] == "later"


async def test_a_flood_that_goes_on_holds_nothing_for_longer_than_the_limit(autojump_clock, gathering):
    made, released = gathering
    for _ in range(500):
        made.add(trio.current_time())
        await trio.sleep(0.01)
    await trio.sleep(LONGEST)
    assert len(released) == 500 and LONGEST / 2 < max(at - added for added, at in released) <= LONGEST + 0.01
