"""The kinds of field that RDATA is made of, each from text and to text."""

import base64
import binascii
import re
import socket
import time
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache, reduce
from operator import or_
from typing import NamedTuple

from secondaryd.content.masterfile import mnemonics, words
from secondaryd.content.masterfile.words import unquoted
from secondaryd.wire.dnssec import types_in
from secondaryd.wire.reader import Reader
from secondaryd.wire.text import name_to_text, type_to_text

_AFTER_PADDING = re.compile(r"(?<==)(?=[^=])")  # Knot DNS takes several padded pieces in a row.

type_number = lru_cache(maxsize=1024)(words.record_type)
type_name = lru_cache(maxsize=1024)(type_to_text)


class Field(NamedTuple):
    """One word. `parse` also gets the origin. Both raise ValueError."""

    parse: Callable[[str, bytes], bytes]
    show: Callable[[Reader], str]


class Tail(NamedTuple):
    """All the remaining words, or bytes. Without `show`, dnspython writes the whole record's text."""

    parse: Callable[[list[str], bytes], bytes]
    show: Callable[[bytes], str] | None = None
    may_be_empty: bool = False


class FieldCount(ValueError):
    """The record has too many words or too few. Whoever knows its type adds how to write it."""

    def __init__(self, *, too_many: bool) -> None:
        super().__init__(f"too {'many' if too_many else 'few'} fields")


def _integer(size: int, parse: Callable[[str], int] | None = None, show: Callable[[int], str] = str) -> Field:
    most = (1 << 8 * size) - 1
    return Field(
        lambda word, _: (parse(word) if parse else words.number(word, most)).to_bytes(size),
        lambda reader: show(int.from_bytes(reader.take(size))),
    )


def _named(size: int, names: dict[str, int]) -> Field:
    """A number for which a mnemonic may stand."""

    def parse(word: str) -> int:
        known = None if word.isdigit() else names.get(unquoted(word).upper().replace("-", ""))
        return words.number(word, (1 << 8 * size) - 1) if known is None else known

    return _integer(size, parse)


def _key_flags(word: str) -> int:
    names = word.upper().split("|")
    if all(name in mnemonics.KEY_FLAGS for name in names):
        return reduce(or_, [mnemonics.KEY_FLAGS[name] for name in names])
    return int(word, 16) if re.fullmatch(r"0[xX][0-9a-fA-F]{1,4}", word) else words.number(word, 65535)


def type_or_number(word: str) -> int:
    return words.number(word, 65535) if word.isdigit() else type_number(unquoted(word))


def _groups(count: int, size: int, separator: str, example: str) -> Field:
    """Groups of hex digits, each of `size` bytes. Leading zeros may be left out."""
    form = re.compile(separator.join([f"([0-9a-fA-F]{{1,{2 * size}}})"] * count))

    def parse(word: str, _: bytes) -> bytes:
        if not (match := form.fullmatch(unquoted(word))):
            raise ValueError(f"{words.shown(word)} is not in the form {example}")
        return b"".join(int(group, 16).to_bytes(size) for group in match.groups())

    return Field(parse, lambda reader: reader.take(count * size).hex(separator, size))


def _address(family: int, size: int, label: str) -> Field:
    def parse(word: str, _: bytes) -> bytes:
        try:
            return socket.inet_pton(family, unquoted(word))
        except OSError:
            raise ValueError(f"{words.shown(word)} is not an {label} address") from None

    return Field(parse, lambda reader: socket.inet_ntop(family, reader.take(size)))


@lru_cache(maxsize=1024)
def _timestamp(word: str) -> int:
    """RFC 4034 §3.2."""
    if len(word) != 14:
        return words.number(word, words.MAX_U32)
    try:
        minute = datetime.fromisoformat(f"{word[:8]}T{word[8:12]}").replace(tzinfo=UTC)
        return int(minute.timestamp()) + words.number(word[12:], 60) & words.MAX_U32
    except ValueError:
        raise ValueError(f"{words.shown(word)} is not a time in the form YYYYMMDDHHMMSS") from None


def length_prefixed(data: bytes) -> bytes:
    if len(data) > 255:
        raise ValueError(f'a string has {len(data)} bytes and the most is 255; split it up, as in "abc" "def"')
    return len(data).to_bytes() + data


def take_length_prefixed(reader: Reader) -> bytes:
    return reader.take(reader.take(1)[0])


def hexadecimal(parts: list[str], _: bytes = b"") -> bytes:
    try:
        return bytes.fromhex(_joined(parts))
    except ValueError:
        raise ValueError(f"{words.shown(''.join(parts))} is not an even number of hex digits") from None


def _joined(parts: list[str]) -> str:
    text = "".join(parts)
    return "".join(text.replace('"', "").split()) if '"' in text else text


def _digest(parts: list[str], origin: bytes) -> bytes:
    """RFC 8078 §4 wrote the digest of a request for deletion as one 0."""
    return b"\0" if parts == ["0"] else hexadecimal(parts, origin)


def _base64(parts: list[str], _: bytes) -> bytes:
    """RFC 8078 §4 wrote the key of a request for deletion as one 0."""
    text = "AA==" if parts == ["0"] else _joined(parts)
    try:
        pieces = _AFTER_PADDING.split(text) if "=" in text[:-2] else [text]
        return b"".join([binascii.a2b_base64(piece, strict_mode=True) for piece in pieces])
    except ValueError:
        raise ValueError(f"{words.shown(''.join(parts))} is not base64, or is cut short") from None


def base64_text(data: bytes) -> str:
    return binascii.b2a_base64(data, newline=False).decode()


def _hash(word: str, _: bytes) -> bytes:
    try:
        return length_prefixed(base64.b32hexdecode(word + "=" * (-len(word) % 8), casefold=True))
    except ValueError:
        raise ValueError(f"{words.shown(word)} is not a hash in base32hex") from None


def _tag(word: str, _: bytes) -> bytes:
    if not re.fullmatch(rb"[\w-]+", tag := words.string(word)):
        raise ValueError(f"{words.shown(word)} is not a tag such as issue")
    return length_prefixed(tag)


def _strings(parts: list[str], _: bytes) -> bytes:
    """A string that is too long is split, as Knot DNS does. Those who read long texts join the pieces."""
    pieces = []
    for part in parts:
        data = words.string(part)
        pieces += [length_prefixed(data[at : at + 255]) for at in range(0, len(data) or 1, 255)]
    return b"".join(pieces)


def _show_strings(data: bytes) -> str:
    reader, parts = Reader(data), []
    while reader.remaining():
        parts.append(words.quoted(take_length_prefixed(reader)))
    return " ".join(parts)


def _last_string(parts: list[str], _: bytes) -> bytes:
    if len(parts) > 1:
        raise ValueError("the value must be one string; put it in quotes")
    return words.string(parts[0])


def _bitmap(parts: list[str], _: bytes) -> bytes:
    """RFC 4034 §4.1.2."""
    windows: dict[int, int] = {}
    for rtype in map(type_or_number, parts):
        windows[rtype >> 8] = windows.get(rtype >> 8, 0) | 1 << 255 - (rtype & 255)
    return b"".join(
        window.to_bytes() + length_prefixed(bits.to_bytes(32).rstrip(b"\0")) for window, bits in sorted(windows.items())
    )


U8, U16, U32 = _integer(1), _integer(2), _integer(4)
PERIOD = _integer(4, words.period)
ALGORITHM, DIGEST_TYPE = _named(1, mnemonics.ALGORITHMS), _named(1, mnemonics.DIGESTS)
KEY_FLAGS, KEY_PROTOCOL = _integer(2, _key_flags), _named(1, mnemonics.KEY_PROTOCOLS)
NSEC3_HASH, DSYNC_SCHEME = _named(1, mnemonics.NSEC3_HASHES), _named(1, mnemonics.DSYNC_SCHEMES)
CERTIFICATE_TYPE = _named(2, mnemonics.CERTIFICATES)
LOCATOR = _groups(4, 2, ":", "2001:db8:1140:1000")
EUI48, EUI64 = _groups(6, 1, "-", "00-00-5e-00-53-2a"), _groups(8, 1, "-", "00-00-5e-ef-10-00-00-2a")
TYPE = _integer(2, type_or_number, type_name)
TIMESTAMP = _integer(4, _timestamp, lambda seconds: time.strftime("%Y%m%d%H%M%S", time.gmtime(seconds)))
IPV4, IPV6 = _address(socket.AF_INET, 4, "IPv4"), _address(socket.AF_INET6, 16, "IPv6")
NAME = Field(words.name, lambda reader: name_to_text(reader.name()))
STRING = Field(
    lambda word, _: length_prefixed(words.string(word)), lambda reader: words.quoted(take_length_prefixed(reader))
)
TAG = Field(_tag, lambda reader: take_length_prefixed(reader).decode("ascii"))
SALT = Field(
    lambda word, _: length_prefixed(b"" if unquoted(word) == "-" else hexadecimal([word])),
    lambda reader: take_length_prefixed(reader).hex() or "-",
)
HASH = Field(_hash, lambda reader: base64.b32hexencode(take_length_prefixed(reader)).decode().rstrip("=").lower())

HEX = Tail(hexadecimal, bytes.hex)
DIGEST = Tail(_digest, bytes.hex)
BASE64 = Tail(_base64, base64_text)
OPTIONAL_BASE64 = Tail(_base64, base64_text, may_be_empty=True)
STRINGS = Tail(_strings, _show_strings)
LAST_STRING = Tail(_last_string, words.quoted)
BITMAP = Tail(_bitmap, lambda data: " ".join(map(type_name, sorted(types_in(data)))), may_be_empty=True)
