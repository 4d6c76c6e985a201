"""Checked copies, of each length that is copied in its own way."""

import pytest

from secondaryd.wire.octets import cut, freeze, int64_at, matches, move, paste, same

DATA = bytes(range(1, 41))


@pytest.mark.parametrize("size", range(20))
def test_a_copy_touches_only_its_own_bytes_even_where_it_overlaps(size):
    for at in 0, 3, 7, 21:
        expected = DATA[:at] + DATA[5 : 5 + size] + DATA[at + size :]
        pasted = bytearray(DATA)
        moved = bytearray(DATA)
        assert paste(pasted, at, DATA, 5, 5 + size) == move(moved, at, moved, 5, 5 + size) == at + size
        assert pasted == moved == expected


@pytest.mark.parametrize(("start", "end"), [(-1, 3), (-3, -1), (4, 3), (0, 41), (41, 41)])
def test_a_range_outside_the_data_is_refused(start, end):
    buffer = bytearray(100)
    for use in (
        lambda: cut(DATA, start, end),
        lambda: freeze(bytearray(DATA), start, end),
        lambda: paste(buffer, 50, DATA, start, end),
        lambda: move(buffer, 50, bytearray(DATA), start, end),
        lambda: matches(buffer, 50, DATA, start, end),
        lambda: same(bytes(100), 50, DATA, start, end),
    ):
        with pytest.raises(IndexError):
            use()


@pytest.mark.parametrize("at", [-8, -1, 33, 41])
def test_a_place_outside_the_buffer_is_refused(at):
    buffer = bytearray(DATA)
    for use in paste, matches:
        with pytest.raises(IndexError):
            use(buffer, at, DATA, 0, 8)
    with pytest.raises(IndexError):
        move(buffer, at, buffer, 0, 8)
    with pytest.raises(IndexError):
        int64_at(DATA, at)
    assert buffer == DATA
