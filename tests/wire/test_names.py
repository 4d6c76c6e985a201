import dns.name
import pytest
from hypothesis import given
from hypothesis import strategies as st

from secondaryd.wire import name as names
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import name_from_text, name_to_text

label = st.one_of(
    st.binary(min_size=1, max_size=20), st.lists(st.sampled_from(b"\0\1\2aAbZ*."), min_size=1, max_size=3).map(bytes)
)
any_name = st.lists(label, max_size=6).map(lambda labels: dns.name.Name([*labels, b""]))


@given(any_name, any_name)
def test_keys_sort_in_canonical_order_and_nest_like_names(one, other):
    first, second = names.sort_key(one.to_wire()), names.sort_key(other.to_wire())
    assert (first < second, first == second) == (one < other, one == other)
    assert first.startswith(second) == one.is_subdomain(other) == names.is_within(one.to_wire(), other.to_wire())


@given(any_name)
def test_a_name_comes_back_from_its_key_and_its_text(name):
    assert names.from_key(names.sort_key(name.to_wire()), 0, b"\0") == name.to_wire().lower()
    assert name_to_text(name.to_wire()) == name.to_text()
    assert name_from_text(name.to_text()) == name.to_wire()


def test_the_longest_key_fits_lmdb():
    longest = dns.name.Name([bytes(63)] * 3 + [bytes(61), b""]).to_wire()
    assert len(longest) == 255
    assert len(names.sort_key(longest)) == 504


@pytest.mark.parametrize("text", ["", "a..b", "x" * 64, ".".join(["x" * 60] * 5), "a\\", "\\999"])
def test_bad_names_are_value_errors(text):
    with pytest.raises(ValueError, match=r"\w"):
        name_from_text(text)


def test_relative_and_unicode_names():
    assert name_from_text("Www", b"\1a\0") == b"\3Www\1a\0"
    assert name_to_text(name_from_text("bücher.example")) == "xn--bcher-kva.example."


@pytest.mark.parametrize(
    ("serial", "than", "newer"),
    [(1, 0, True), (0, 2**32 - 1, True), (5, 5, False), (2**31, 0, False), (0, 2**31, False), (2**31 - 1, 0, True)],
)
def test_serial_arithmetic(serial, than, newer):
    assert is_newer(serial, than) is newer
