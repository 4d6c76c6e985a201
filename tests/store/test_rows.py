"""Packed rows, and the collector that makes them."""

import random

import pytest

from secondaryd.store.data.collector import Collector
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.node import entry
from secondaryd.store.data.rows import Merger, in_key_order, packed, surveyed, unpacked
from secondaryd.wire.record import Record

ORIGIN = b"\7example\0"


def random_nodes(rng, count):
    """Many keys are equal, begin with another, or differ only late."""
    stem = rng.choice([b"", b"a stem that all keys share"])
    keys = [id_prefix(7) + stem + bytes(rng.choices(b"\0a\xff", k=rng.randrange(11))) for _ in range(count)]
    return [(key, rng.randbytes(rng.choice([0, 1, 9, 300]))) for key in keys]


def expected(nodes):
    joined = {}
    for key, node in nodes:
        joined[key] = joined.get(key, b"") + node
    return sorted(joined.items())


@pytest.mark.parametrize("seed", range(10))
def test_rows_are_sorted_and_merged_with_equal_keys_joined_in_the_order_that_they_came(seed):
    rng = random.Random(seed)
    runs = [random_nodes(rng, rng.choice([0, 1, 2, 200])) for _ in range(rng.randrange(40))]
    in_order = [in_key_order(packed(run)) for run in runs]
    assert [list(unpacked(rows)) for rows in in_order] == [expected(run) for run in runs]
    merger = Merger(in_order)
    merged = b"".join(iter(lambda: merger.take(rng.choice([1, 5000])), b""))
    assert list(unpacked(merged)) == expected(node for run in runs for node in run)


@pytest.mark.parametrize("missing", range(1, 17))
def test_a_row_that_is_cut_short_is_refused(missing):
    rows = packed([(id_prefix(1) + b"a", b"node"), (id_prefix(1) + b"b", b"node")])[:-missing]
    for read in lambda: list(unpacked(rows)), lambda: in_key_order(rows), lambda: Merger([rows]).take(1000):
        with pytest.raises(ValueError, match="cut short"):
            read()


def test_records_in_wire_form_are_collected_as_they_are_one_by_one():
    rng = random.Random(1)
    owners = [ORIGIN, b"\1a" + ORIGIN, b"\1A" + ORIGIN, b"\2\0\1\1a" + ORIGIN]
    contents = [(1, b"abcd"), (16, b""), (16, bytes(3000)), (50, b"x"), (46, b"\0\x32y"), (46, b"\0\1y"), (46, b"")]
    records = [
        Record(rng.choice(owners), rtype, rng.getrandbits(32), rdata) for rtype, rdata in rng.choices(contents, k=300)
    ]
    singly = Collector(1, ORIGIN)
    for record in records:
        singly.add(record.owner, record.rtype, record.ttl, record.rdata)
    together = Collector(1, ORIGIN)
    together.add_wire(b"".join(map(Record.to_wire, records)))
    assert together.take() == singly.take()
    assert together.longest_ttl == max(record.ttl for record in records)


def test_a_name_whose_records_are_still_coming_is_not_cut_in_two():
    collector = Collector(1, ORIGIN)
    collector.add(b"\1a" + ORIGIN, 1, 60, b"1111")
    collector.add(b"\1b" + ORIGIN, 1, 60, b"2222")
    ((_, first),) = unpacked(collector.take_settled())
    collector.add(b"\1b" + ORIGIN, 1, 60, b"3333")
    ((_, second),) = unpacked(collector.take_settled())
    assert b"1111" in first and b"2222" in second and b"3333" in second
    assert collector.pending == 0


def test_a_survey_counts_rows_and_finds_those_that_may_repeat_a_record():
    def node(*contents):
        return b"".join(entry(b"\1A\0", rtype, ttl, rdata) for ttl, (rtype, rdata) in enumerate(contents))

    plain = [node((1, b"abcd")), node((1, b"abcd"), (1, b"abce"), (2, b"abcd"), (1, b"abc"))]
    doubtful = [node((2, b"\1a\0"), (1, b"abcd"), (2, b"\1A\0")), node((16, b""), (16, b"")), node((16, bytes(600)))]
    nodes = [(b"key %d" % number, one) for number, one in enumerate(plain + doubtful)]
    assert surveyed(packed(nodes)) == (11, sum(len(key + one) for key, one in nodes), b"key 4", nodes[2:])
    assert surveyed(b"") == (0, 0, b"", [])
    for size in range(1, len(plain[0])):
        with pytest.raises((IndexError, ValueError)):
            surveyed(packed([(b"key", plain[0][:size])]))
