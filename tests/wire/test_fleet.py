"""The fleet option, as the manual specifies it."""

import re
from pathlib import Path

import pytest

from secondaryd.store.data import digest
from secondaryd.wire.fleet import FleetOption, Word, as_author, next_stamp
from secondaryd.wire.record import Record
from secondaryd.wire.siphash import SipHash
from tests.store.stores import wire

WORD = Word(1_800_000_000_000, True, False, 2041, 0x0123456789ABCD, 2042, "ns1")
HEAD = WORD.to_wire()[:-3]


def item(kind, value):
    return bytes([kind, len(value)]) + value


def test_the_manuals_example_is_what_we_send():
    page = (Path(__file__).parents[2] / "docs" / "fleet-option.md").read_text()
    example = bytes.fromhex("".join(re.findall(r"(?m)^((?:[0-9a-f]{2} )*[0-9a-f]{2})  ", page)))
    assert example == FleetOption(WORD.digest, WORD).to_wire()
    assert FleetOption.from_wire(item(77, b"later") + example) == FleetOption(WORD.digest, WORD)


def test_the_manuals_example_of_a_digest_follows_from_its_rules():
    page = (Path(__file__).parents[2] / "docs" / "fleet-option.md").read_text()
    hashed, added = re.search(r"has the bytes `(.+)`,\sand adds `(\w+)`", page).groups()
    record = Record(wire("www.example.com."), 1, 300, bytes([192, 0, 2, 1]))
    by_hand = SipHash(bytes(16)).of(bytearray.fromhex(hashed), len(hashed.split()))
    assert by_hand % 2**56 == int(added, 16) == digest.of_chunk(record.to_wire(), wire("example.com.")) % 2**56


def test_a_server_may_yet_hear_a_word_only_if_it_follows_and_has_none_as_late():
    options = FleetOption(5), FleetOption(5, follows=True), FleetOption(5, WORD, follows=True)
    assert [FleetOption.from_wire(one.to_wire()).may_yet_hear(WORD) for one in options] == [False, True, False]


@pytest.mark.parametrize(
    ("data", "fault"),
    [
        (b"\1", "cut short"),
        (b"\1\x08abc", "cut short"),
        (item(1, bytes(7)), "digest has 7 bytes"),
        (item(6, bytes(13)), "listings have 13 bytes"),
        (item(1, bytes(8)) * 2, "item 1 twice"),
        (item(2, HEAD), "word has 25 bytes"),
        (item(2, HEAD + b"a" * 64), "word has 89 bytes"),
        (item(2, HEAD + b"a\nb"), "not printable"),
        (item(2, HEAD + b"\xe9"), "not printable"),
        (item(2, b"\x40" + HEAD[1:] + b"a"), "stamp is too large"),
        (b"".join(item(kind, bytes(255)) for kind in (7, 8)), "over 512 bytes"),
    ],
)
def test_what_cannot_be_read_says_why_and_counts_for_nothing(data, fault):
    option = FleetOption.from_wire(data)
    assert fault in option.fault and (option.digest, option.word) == (None, None)


def test_a_command_is_later_than_what_its_server_knows_whatever_the_clock_says():
    assert next_stamp(None, 5.0) == 5000
    assert next_stamp(WORD, 5.0) == WORD.stamp + 1
    assert WORD.is_after(WORD._replace(is_rollback=False)) and not WORD.is_after(WORD)


def test_any_name_makes_an_author():
    assert [as_author(name) for name in ("", "é\n", "a" * 70)] == ["?", "??", "a" * 63]
