"""When the main process must leave its processor to the workers."""

from pathlib import Path

import pytest

from secondaryd.config.load import load_text
from secondaryd.daemon.pool import WorkerPool
from secondaryd.worker.counters import SharedCounters


@pytest.mark.parametrize(("processors", "needed"), [({0}, True), ({0, 1}, False)])
def test_a_backlog_counts_once_and_only_without_a_spare_processor(monkeypatch, processors, needed):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: processors)
    shared = SharedCounters()
    pool = WorkerPool(load_text("[server]\n", Path("config.toml")), shared, 0.0, bytes(16), shared.fd)
    pool.workers.append(object())
    assert not pool.needs_processor()
    SharedCounters(shared.fd).report_backlog()
    assert [pool.needs_processor(), pool.needs_processor()] == [needed, False]
    for channel in *pool.channels, *pool._worker_channels:
        channel.close()
