"""Plays real daemons in virtual time, so that a seed always tells the same story."""

import tempfile
from pathlib import Path

import pytest
import trio
import trio.testing

from secondaryd import log
from secondaryd.runtime import pace
from secondaryd.store.store import Store
from tests.simulation.harness import Failure


def _make_repeatable(patch, harness, origin):
    """The order of tasks, the length of commits and the pauses in long work all come from the seed."""
    rng, commit_group = harness.rng, Store._commit_group

    async def rest(_):
        if rng.random() < 0.05:
            await trio.sleep(rng.choice([0, 0.002]))

    async def slow_commit(store):
        store.grouping.not_before = trio.current_time() + rng.choice([0, 0, 0.005, 0.05])
        await commit_group(store)
        harness.look()

    def note_log(phrase, zone=None, **values):
        if zone == origin:
            harness.note("    log:", phrase, *(f"{name}={value}" for name, value in values.items()))

    patch.setattr(trio._core._run, "_ALLOW_DETERMINISTIC_SCHEDULING", True)
    trio._core._run._r.seed(harness.seed)
    patch.setattr(pace, "SLICE", 60)
    patch.setattr(pace.Pace, "rest", rest)
    patch.setattr(Store, "_commit_group", slow_commit)
    for level in "info", "warning", "error":
        patch.setattr(log, level, note_log)


def play_repeatably(harness, origin, instruments=()):
    """Returns the trace of `harness.run`. Its `look` is called after each commit. Raises Failure."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        _make_repeatable(patch, harness, origin)
        clock = trio.testing.MockClock(autojump_threshold=0)
        try:
            trio.run(harness.run, Path(folder), clock=clock, instruments=instruments)
        except Exception as error:
            cause = error
            while isinstance(cause, ExceptionGroup):
                cause = cause.exceptions[0]
            raise Failure(harness, cause) from error
    return harness.trace
