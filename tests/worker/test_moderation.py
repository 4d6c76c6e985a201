from secondaryd.net.batch import BATCH
from secondaryd.worker.moderation import HEAVY, Moderation


def verdicts(*batches):
    moderation = Moderation()
    found = []
    for largest in batches:
        moderation.note_turn(largest)
        found.append("pause" if moderation.should_pause else "behind" if moderation.is_behind else "go on")
    return found


def test_a_light_load_never_waits():
    assert set(verdicts(*range(HEAVY))) == {"go on"}


def test_pauses_last_only_while_they_gather_queries():
    assert verdicts(HEAVY, BATCH - 1, HEAVY - 1, 1) == ["pause", "pause", "go on", "go on"]


def test_a_worker_that_is_behind_never_pauses():
    assert verdicts(BATCH, BATCH) == ["behind", "behind"]


def test_a_batch_that_fills_during_a_pause_is_no_backlog():
    assert verdicts(HEAVY, BATCH, BATCH) == ["pause", "go on", "behind"]


def test_the_remainder_of_a_full_batch_is_heavy_load_too():
    assert verdicts(BATCH, 1, 1) == ["behind", "pause", "go on"]
