from collections import Counter

import pytest
import trio

from secondaryd.report.activity import MINUTES, ActivityHistory

UDP = "queries", "UDP"


class Daemon:
    def __init__(self):
        self.counts, self.lag, self.lag_takes = Counter({UDP: 1000}), 0.0, 0
        self.history = ActivityHistory(self.counts.copy, self.read_lag)

    async def read_lag(self):
        await trio.sleep(self.lag_takes)
        return self.lag

    def queries(self):
        return [minute.counts[UDP] for minute in self.history.last_hour()]


@pytest.fixture
async def daemon(autojump_clock, nursery):
    nursery.start_soon((daemon := Daemon()).history.run)
    await trio.sleep(0.5)
    return daemon


async def test_each_query_counts_in_its_own_minute_however_often_the_page_is_read(autojump_clock, daemon):
    for second in range(150):
        daemon.counts[UDP] += 1
        if second % 7 == 0:
            daemon.queries()
        await trio.sleep(1)
    assert daemon.queries() == [60, 60, 30]


async def test_only_the_last_hour_is_kept(autojump_clock, daemon):
    for minute in range(200):
        daemon.counts[UDP] += minute
        await trio.sleep(60)
    assert daemon.queries() == [*range(201 - MINUTES, 200), 0]


async def test_a_minute_has_its_worst_lag(autojump_clock, daemon):
    for lag in 2, 30, 5, 0, 0, 0, 0, 0, 1:
        daemon.lag = lag
        await trio.sleep(10)
    assert [minute.lag for minute in daemon.history.last_hour()] == [30, 1]


async def test_minutes_without_a_sample_are_left_empty(autojump_clock, daemon):
    daemon.lag_takes = 300
    await trio.sleep(200)
    assert daemon.queries() == [0, 0, 0, 0]
    daemon.counts[UDP] += 5
    assert daemon.queries() == [0, 0, 0, 5]
