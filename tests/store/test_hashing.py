"""The compiled hashing of nodes agrees with the plain one, on sound nodes and damaged ones."""

import random
import runpy
from pathlib import Path

import pytest

from secondaryd.store.data import hashing
from secondaryd.store.data.keys import NAMES, KeyMaker
from secondaryd.store.data.node import entry
from secondaryd.store.data.rows import packed

ORIGIN = b"\7example\0"
OWNERS = [ORIGIN, b"\1a" + ORIGIN, b"\2aB" + ORIGIN, b"\x3f" + b"x" * 63 + ORIGIN]
NAME = b"\2Ns\7exAmple\0"
CONTENTS = [(1, b"ABCD"), (2, NAME), (2, NAME.lower()), (2, b"\x50A"), (15, b"AB" + NAME), (16, b""), (300, b"A" * 999)]
CONTENTS += [(6, NAME * 2 + b"S" * 20), (46, b"R" * 18 + NAME + b"S" * 64), (35, b"ABCD\1E\0\1F" + NAME)]


def outcome(function, key, node):
    rows = b"before" + key + node + b"after"
    node_at = 6 + len(key)
    try:
        return function(rows, 6, node_at, rows, node_at, node_at + len(node), ORIGIN)
    except (IndexError, ValueError):
        return None


def test_both_ways_agree():
    plain = runpy.run_path(Path(hashing.__file__).with_name("hashing.py"))["sum_of_entries"]
    rng = random.Random(1)
    refused = 0
    for _ in range(3000):
        owner = rng.choice(OWNERS)
        key = KeyMaker(1, ORIGIN).key(NAMES, owner)
        contents = rng.choices(CONTENTS, k=rng.randint(1, 3))
        row = bytearray(key + b"".join(entry(owner, rtype, 60, rdata) for rtype, rdata in contents))
        if rng.random() < 0.6:
            row[rng.randrange(len(row))] ^= 1 << rng.randrange(8)
        if rng.random() < 0.1:
            del row[-rng.randint(1, 9) :]
        pieces = bytes(row[: len(key)]), bytes(row[len(key) :])
        expected = outcome(plain, *pieces)
        assert outcome(hashing.sum_of_entries, *pieces) == expected, pieces
        refused += expected is None
    assert 300 < refused < 1500


def random_rows(rng, count):
    """Their hashed messages have every length from a few bytes to more than a lane holds."""
    rows = []
    for _ in range(count):
        owner = rng.choice(OWNERS)
        contents = [*rng.choices(CONTENTS, k=rng.randrange(3)), (99, rng.randbytes(rng.randrange(150)))]
        node = b"".join(entry(owner, rtype, 60, rdata) for rtype, rdata in contents)
        rows.append((KeyMaker(1, ORIGIN).key(NAMES, owner), node))
    return rows


@pytest.mark.parametrize("count", [0, 1, 11, 12, 13, 200, 5000])
def test_the_sum_of_many_rows_is_that_of_each(count):
    rows = random_rows(random.Random(count), count)
    each = [hashing.sum_of_entries(key, 0, len(key), node, 0, len(node), ORIGIN) for key, node in rows]
    assert hashing.sum_of_rows(packed(rows), ORIGIN) == sum(each) % 2**64


def test_rows_that_are_cut_short_have_no_sum():
    rows = packed(random_rows(random.Random(1), 1))
    for size in range(1, len(rows)):
        with pytest.raises((IndexError, ValueError)):
            hashing.sum_of_rows(rows + rows[:size], ORIGIN)
