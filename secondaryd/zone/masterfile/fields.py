"""The kinds of field that the common types of RDATA are made of, each from text and to text."""

import base64
import binascii
import re
import socket
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache
from typing import NamedTuple

from secondaryd.wire.dnssec import types_in
from secondaryd.wire.reader import Reader
from secondaryd.wire.text import name_to_text, type_to_text
from secondaryd.zone.masterfile import words

_ALGORITHMS = {
    "RSAMD5": 1,
    "DH": 2,
    "DSA": 3,
    "RSASHA1": 5,
    "NSEC3DSA": 6,
    "DSANSEC3SHA1": 6,
    "NSEC3RSASHA1": 7,
    "RSASHA1NSEC3SHA1": 7,
    "RSASHA256": 8,
    "RSASHA512": 10,
    "ECCGOST": 12,
    "ECDSAP256SHA256": 13,
    "ECDSAP384SHA384": 14,
    "ED25519": 15,
    "ED448": 16,
    "INDIRECT": 252,
    "PRIVATEDNS": 253,
    "PRIVATEOID": 254,
}

type_number = lru_cache(maxsize=1024)(words.record_type)
type_name = lru_cache(maxsize=1024)(type_to_text)


class Field(NamedTuple):
    """One word. `parse` also gets the origin. Both raise ValueError."""

    parse: Callable[[str, bytes], bytes]
    show: Callable[[Reader], str]


class Tail(NamedTuple):
    """All the remaining words, or bytes."""

    parse: Callable[[list[str]], bytes]
    show: Callable[[bytes], str]
    may_be_empty: bool = False


def _integer(size: int, parse: Callable[[str], int] | None = None, show: Callable[[int], str] = str) -> Field:
    most = (1 << 8 * size) - 1
    return Field(
        lambda word, _: (parse(word) if parse else words.number(word, most)).to_bytes(size),
        lambda reader: show(int.from_bytes(reader.take(size))),
    )


def _address(family: int, size: int, label: str) -> Field:
    def parse(word: str, _: bytes) -> bytes:
        try:
            return socket.inet_pton(family, word)
        except OSError:
            raise ValueError(f"{words.shown(word)} is not an {label} address") from None

    return Field(parse, lambda reader: socket.inet_ntop(family, reader.take(size)))


def _algorithm(word: str) -> int:
    return _ALGORITHMS.get(word.upper().replace("-", "")) or words.number(word, 255)


@lru_cache(maxsize=1024)
def _timestamp(word: str) -> int:
    """RFC 4034 §3.2."""
    if len(word) != 14:
        return words.number(word, words.MAX_U32)
    try:
        return int(datetime.fromisoformat(f"{word[:8]}T{word[8:]}").replace(tzinfo=UTC).timestamp()) & words.MAX_U32
    except ValueError:
        raise ValueError(f"{words.shown(word)} is not a time in the form YYYYMMDDHHMMSS") from None


def length_prefixed(data: bytes) -> bytes:
    if len(data) > 255:
        raise ValueError(f'a string has {len(data)} bytes and the most is 255; split it up, as in "abc" "def"')
    return len(data).to_bytes() + data


def take_length_prefixed(reader: Reader) -> bytes:
    return reader.take(reader.take(1)[0])


def hexadecimal(parts: list[str]) -> bytes:
    try:
        return bytes.fromhex("".join(parts))
    except ValueError:
        raise ValueError(f"{words.shown(''.join(parts))} is not an even number of hex digits") from None


def _base64(parts: list[str]) -> bytes:
    try:
        return binascii.a2b_base64("".join(parts), strict_mode=True)
    except ValueError:
        raise ValueError(f"{words.shown(''.join(parts))} is not base64, or is cut short") from None


def _hash(word: str, _: bytes) -> bytes:
    try:
        return length_prefixed(base64.b32hexdecode(word + "=" * (-len(word) % 8), casefold=True))
    except ValueError:
        raise ValueError(f"{words.shown(word)} is not a hash in base32hex") from None


def _tag(word: str, _: bytes) -> bytes:
    if not re.fullmatch(r"[A-Za-z0-9]+", word):
        raise ValueError(f"{words.shown(word)} is not a tag such as issue")
    return length_prefixed(word.encode())


def _strings(parts: list[str]) -> bytes:
    return b"".join([length_prefixed(words.string(part)) for part in parts])


def _show_strings(data: bytes) -> str:
    reader, parts = Reader(data), []
    while reader.remaining():
        parts.append(words.quoted(take_length_prefixed(reader)))
    return " ".join(parts)


def _last_string(parts: list[str]) -> bytes:
    if len(parts) > 1:
        raise ValueError("the value must be one string; put it in quotes")
    return words.string(parts[0])


def _bitmap(parts: list[str]) -> bytes:
    """RFC 4034 §4.1.2."""
    windows: dict[int, int] = {}
    for rtype in map(type_number, parts):
        windows[rtype >> 8] = windows.get(rtype >> 8, 0) | 1 << 255 - (rtype & 255)
    return b"".join(
        window.to_bytes() + length_prefixed(bits.to_bytes(32).rstrip(b"\0")) for window, bits in sorted(windows.items())
    )


U8, U16, U32 = _integer(1), _integer(2), _integer(4)
PERIOD = _integer(4, words.period)
ALGORITHM = _integer(1, _algorithm)
TYPE = _integer(2, type_number, type_name)
TIMESTAMP = _integer(4, _timestamp, lambda seconds: time.strftime("%Y%m%d%H%M%S", time.gmtime(seconds)))
IPV4, IPV6 = _address(socket.AF_INET, 4, "IPv4"), _address(socket.AF_INET6, 16, "IPv6")
NAME = Field(words.name, lambda reader: name_to_text(reader.name()))
STRING = Field(
    lambda word, _: length_prefixed(words.string(word)), lambda reader: words.quoted(take_length_prefixed(reader))
)
TAG = Field(_tag, lambda reader: take_length_prefixed(reader).decode("ascii"))
SALT = Field(
    lambda word, _: length_prefixed(b"" if word == "-" else hexadecimal([word])),
    lambda reader: take_length_prefixed(reader).hex() or "-",
)
HASH = Field(_hash, lambda reader: base64.b32hexencode(take_length_prefixed(reader)).decode().rstrip("=").lower())

HEX = Tail(hexadecimal, bytes.hex)
BASE64 = Tail(_base64, lambda data: binascii.b2a_base64(data, newline=False).decode())
STRINGS = Tail(_strings, _show_strings)
LAST_STRING = Tail(_last_string, words.quoted)
BITMAP = Tail(_bitmap, lambda data: " ".join(map(type_name, sorted(types_in(data)))), may_be_empty=True)
