import pytest

from secondaryd.store import grouping


@pytest.mark.parametrize(
    ("jobs", "expects_crowd", "is_nearly_full", "gap"),
    [
        (1, False, False, 0),
        (10, False, False, grouping.LONGEST_GAP),
        (1, True, False, grouping.LONGEST_CROWD_GAP),
        (grouping.CROWD, False, False, grouping.LONGEST_CROWD_GAP),
        (grouping.LARGE_GROUP, True, False, grouping.LONGEST_GAP),
        (1, False, True, grouping.FULL_GAP),
    ],
)
def test_only_a_crowd_that_makes_small_groups_has_long_gaps(jobs, expects_crowd, is_nearly_full, gap):
    rule = grouping.Grouping()
    rule.expects_crowd = lambda _: expects_crowd
    rule.note_commit(jobs, -1, 0, is_nearly_full=is_nearly_full)
    assert rule.not_before == gap
