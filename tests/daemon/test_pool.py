"""When the main process owes the workers its processor."""

from pathlib import Path

import pytest

from secondaryd.config.load import load_text
from secondaryd.daemon.pool import WorkerPool
from secondaryd.worker.counters import SharedCounters


@pytest.mark.parametrize(("processors", "needed"), [({0}, True), ({0, 1}, False)])
def test_a_backlog_counts_once_and_only_without_a_spare_processor(monkeypatch, processors, needed):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: processors)
    crew = WorkerPool(load_text("[server]\n", Path("config.toml")), SharedCounters(), 0.0, bytes(16))
    crew.hands.append(object())
    assert not crew.needs_processor()
    SharedCounters(crew.board.fd).report_backlog()
    assert [crew.needs_processor(), crew.needs_processor()] == [needed, False]
    for channel in *crew.channels, *crew._far_channels:
        channel.close()
