"""Two generations differ in the same records, whichever nodes take the compiled short cut."""

import random

import pytest

from secondaryd.store.data import plain_differences
from secondaryd.store.data.compare import Walk
from secondaryd.store.data.diff import Difference
from secondaryd.store.data.keys import HASHES, NAMES, KeyMaker, id_prefix
from secondaryd.store.data.node import entry
from secondaryd.store.data.rows import packed

ORIGIN = b"\7example\0"
CONTENTS = [(1, b"abcd"), (1, b"abce"), (2, b"\1a\0"), (2, b"\1A\0"), (6, bytes(22)), (16, b"")]
compiled = pytest.mark.skipif(plain_differences.__file__.endswith(".py"), reason="the build is uncompiled")


def random_name(rng):
    name = ORIGIN
    for _ in range(rng.randrange(4)):
        label = bytes(rng.choices(b"abc\0", k=rng.randint(1, 3)))
        name = bytes([len(label)]) + label + name
    return name


def random_node(rng, name):
    contents = rng.sample(CONTENTS, rng.randrange(4)) + [(16, bytes(5000))] * (rng.random() < 0.003)
    return b"".join(entry(rng.choice([name, name.upper()]), t, rng.choice([1, 1, 2]), data) for t, data in contents)


def random_pairs(rng, count):
    """Each name's tree, and its node before and after. In key order."""
    places = {(rng.choice([NAMES, NAMES, HASHES]), random_name(rng)) for _ in range(count)}
    pairs = []
    for tree, name in sorted(places, key=lambda place: KeyMaker(0, ORIGIN).key(*place)):
        before = random_node(rng, name)
        pairs.append((tree, name, before, before if rng.random() < 0.5 else random_node(rng, name)))
    return pairs


def rows_of(pairs, generation):
    keys = KeyMaker(generation, ORIGIN)
    return [(keys.key(tree, name), nodes[generation]) for tree, name, *nodes in pairs if nodes[generation]]


@pytest.mark.parametrize("seed", range(6))
def test_a_walk_finds_what_a_comparison_name_by_name_does(seed):
    rng = random.Random(seed)
    pairs = random_pairs(rng, 4000)
    keys = KeyMaker(1, ORIGIN)
    expected = Difference(ORIGIN).note([(keys.key(tree, name), *nodes) for tree, name, *nodes in pairs])
    walks = []
    for rows in rows_of(pairs, 0), rows_of(pairs, 1):
        size = rng.choice([1, 70, 900])
        walks.append(Walk(iter([packed(rows[at : at + size]) for at in range(0, len(rows), size)])))
    difference = Difference(ORIGIN, wanted=False)
    lost, gained = [], []
    while not all(walk.is_over for walk in walks):
        removed, added = difference.note_next(*walks, id_prefix(1), None)
        lost += removed
        gained += added
    assert (lost, gained) == expected
    assert difference.differs and min(len(lost), len(gained)) > 500


@compiled
def test_the_short_cut_stops_before_a_damaged_node():
    keys = [KeyMaker(1, ORIGIN).key(NAMES, label + ORIGIN) for label in (b"\1a", b"\1b")]
    node, other = (entry(ORIGIN, 1, 60, rdata) for rdata in (b"abcd", b"abce"))
    old = packed([(key, node) for key in keys])
    for size in range(1, len(other)):
        lost, gained = [], []
        new = packed([(keys[0], other), (keys[1], other[:size])])
        assert plain_differences.compare_plain(old, 0, new, 0, ORIGIN, lost, gained) == (len(old) // 2,) * 2
        assert len(lost) == len(gained) == 1
