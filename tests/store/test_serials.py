import random

import pytest

from secondaryd.store.data.serials import LONGEST_GAP, MAX_RANGES, was_used, with_serial

CIRCLE = 1 << 32
JUMPS = [1, 1, 1, 2, 1000, LONGEST_GAP, LONGEST_GAP + 1, 1 << 30, (1 << 31) - 1, 0, -1, -5, -LONGEST_GAP]


def walk(rng, jumps, length):
    serial = rng.choice([0, CIRCLE - 3, rng.randrange(CIRCLE)])
    for _ in range(length):
        yield serial
        serial = (serial + rng.choice(jumps)) % CIRCLE


@pytest.mark.parametrize("seed", range(20))
def test_no_serial_is_forgotten_until_the_ranges_run_out(seed):
    ranges, served, begun = [], [], 0
    for serial in walk(random.Random(seed), JUMPS, 150):
        before, ranges = ranges, with_serial(ranges, serial)
        begun += ranges != before and ranges[-1] == (serial, serial)
        served.append((serial, begun if ranges != before else None))
        assert len(ranges) <= MAX_RANGES
        assert was_used(ranges, serial)
        assert all(was_used(ranges, one) for one, place in served if place and place > begun - MAX_RANGES)


@pytest.mark.parametrize("seed", range(20))
def test_a_serial_that_only_rises_is_new_each_time_and_those_skipped_are_not(seed):
    rng, ranges, serials = random.Random(seed), [], []
    for serial in walk(rng, [1, 1, 2, 1000, LONGEST_GAP], 200):
        assert not was_used(ranges, serial)
        ranges = with_serial(ranges, serial)
        serials.append(serial)
        assert was_used(ranges, (serials[0] + rng.randint(0, (serial - serials[0]) % CIRCLE)) % CIRCLE)
        assert not was_used(ranges, (serials[0] - 1) % CIRCLE)
    assert len(ranges) == 1


@pytest.mark.parametrize("jump", [LONGEST_GAP, LONGEST_GAP - 1, 9_999_991])
def test_a_whole_lap_forgets_nothing(jump):
    ranges, serials = [], [number * jump % CIRCLE for number in range(CIRCLE // jump + 20)]
    for serial in serials:
        ranges = with_serial(ranges, serial)
    assert all(was_used(ranges, serial) for serial in serials)


def test_a_short_step_over_the_start_of_the_same_range_forgets_nothing():
    ranges, serials = [], [*range(1000, CIRCLE, LONGEST_GAP), CIRCLE - 5, 2000]
    for serial in serials:
        ranges = with_serial(ranges, serial)
    assert all(was_used(ranges, serial) for serial in serials)


def test_the_serials_that_a_long_jump_skips_stay_unused():
    ranges = with_serial(with_serial([], 5), 2026010100)
    assert [was_used(ranges, serial) for serial in (5, 6, 2026010099, 2026010100)] == [True, False, False, True]
