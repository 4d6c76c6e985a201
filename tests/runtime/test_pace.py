"""Long work pauses for others, but not for ever."""

import itertools
from types import SimpleNamespace

import pytest
import trio

from secondaryd.runtime import pace


@pytest.fixture(autouse=True)
def every_slice_is_used_up(monkeypatch):
    monkeypatch.setattr(pace, "time", SimpleNamespace(perf_counter=itertools.count(1).__next__))


async def slices_paused(tasks=1):
    async def work():
        rhythm = pace.Pace()
        for _ in range(3):
            await rhythm.rest()

    started = trio.current_time()
    async with trio.open_nursery() as nursery:
        for _ in range(tasks):
            nursery.start_soon(work)
    return round((trio.current_time() - started) / pace.SLICE)


@pytest.mark.parametrize("needed", [0, 1, 3])
async def test_work_pauses_for_as_long_as_it_is_in_the_way(autojump_clock, needed):
    pace.pause_while(itertools.chain([True] * needed, itertools.repeat(False)).__next__)
    assert await slices_paused() == needed


@pytest.mark.parametrize("tasks", [1, 5])
async def test_under_endless_load_all_tasks_share_one_bounded_pause(autojump_clock, tasks):
    pace.pause_while(lambda: True)
    assert await slices_paused(tasks) == pace.LONGEST_PAUSE


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize(("start", "stop"), [(0, None), (0, 50), (4990, 5040), (6000, 6050)])
async def test_sorting_in_slices_gives_what_sorted_does(start, stop, reverse):
    def key(number):
        return number * 7919 % 1000

    items = list(range(5000))
    found = await pace.sorted_in_slices(items, key, start, stop, reverse=reverse)
    assert found == sorted(items, key=key, reverse=reverse)[start:stop]
