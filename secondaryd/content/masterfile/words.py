"""The words of a zone file, as numbers, names and strings. Each function raises ValueError."""

import re
from contextlib import suppress

from secondaryd.wire.name import ROOT
from secondaryd.wire.text import name_from_text, type_from_text

MAX_U32 = 0xFFFFFFFF
_UNITS = {"w": 604800, "d": 86400, "h": 3600, "m": 60, "s": 1, "": 1}
_PERIOD = re.compile(r"(?:[0-9]{1,10}[wdhms])+[0-9]{0,10}|[0-9]{1,10}")
_ESCAPE = re.compile(rb"\\([0-9]{1,3}|.)", re.DOTALL)
_LABEL = re.compile(r"(?:[^.\\]|\\.)*+", re.DOTALL)
_DNS_SD = re.compile(rb"\x04_(?:tcp|udp)", re.IGNORECASE)
_UNPRINTABLE = re.compile(rb'[^ -~]|["\\]')


def shown(word: str) -> str:
    """The word, quoted and shortened for an error message."""
    return '"' + word.strip('"')[:60] + ('..."' if len(word) > 62 else '"')


def unquoted(word: str) -> str:
    """NSD lets any word have quotes."""
    return word[1:-1] if word.startswith('"') else word


def number(word: str, most: int) -> int:
    word = unquoted(word).removeprefix("+")
    if word.isascii() and word.isdigit() and len(word) < 20 and (value := int(word)) <= most:
        return value
    raise ValueError(f"{shown(word)} is not a number from 0 to {most}")


def period(word: str) -> int:
    """Seconds, perhaps with units: 90, 1h30m."""
    if word.isdigit():
        return number(word, MAX_U32)
    if not _PERIOD.fullmatch(text := unquoted(word).lower()):
        raise ValueError(f"{shown(word)} is not a time such as 3600 or 1h30m")
    seconds = sum(int(count) * _UNITS[unit] for count, unit in re.findall(r"([0-9]+)([a-z]?)", text))
    if seconds > MAX_U32:
        raise ValueError(f"{shown(word)} is longer than {MAX_U32} seconds")
    return seconds


def name(word: str, origin: bytes) -> bytes:
    if word == "@":
        return origin
    try:
        return _name(unquoted(word), origin)
    except ValueError as error:
        raise ValueError(f"{shown(word)} is not a domain name: {error}") from None


def _name(text: str, origin: bytes) -> bytes:
    """A label in Unicode becomes an A-label, unless it cannot be a host's or it names a service (RFC 6763 §4.1.1)."""
    if text == ".":
        return ROOT
    texts, at = [], 0
    while at <= len(text):
        texts.append(match[0] if (match := _LABEL.match(text, at)) else "")
        at += len(texts[-1]) + 1
    is_absolute = len(texts) > 1 and not texts[-1]
    wire = ROOT if is_absolute else origin
    for label in reversed(texts[:-1] if is_absolute else texts):
        wire = _label(label, as_bytes=label.isascii() or _DNS_SD.search(wire) is not None) + wire
    if len(wire) > 255:
        raise ValueError("the name is longer than 255 bytes")
    return wire


def _label(text: str, as_bytes: bool) -> bytes:
    if not as_bytes and "\\" not in text:
        with suppress(ValueError):
            return name_from_text(text + ".")[:-1]
    data = string(f'"{text}"')
    if not 0 < len(data) < 64:
        raise ValueError("a label is longer than 63 bytes" if data else "a label is empty")
    return len(data).to_bytes() + data


def record_type(word: str) -> int:
    try:
        if word.isascii():
            return type_from_text(word)
    except ValueError:
        pass
    raise ValueError(f"unknown record type {shown(word)}")


def string(word: str) -> bytes:
    """Without its quotes and escapes, in UTF-8. Bytes that were not UTF-8 in the file stay as they were."""
    data = (word[1:-1] if word[0] == '"' else word).encode(errors="surrogateescape")
    return _ESCAPE.sub(_unescape, data) if b"\\" in data else data


def _unescape(match: re.Match[bytes]) -> bytes:
    if not match[1].isdigit():
        return match[1]
    if len(match[1]) < 3 or int(match[1]) > 255:
        raise ValueError(f"\\{match[1].decode()} is not an escape from \\000 to \\255")
    return bytes([int(match[1])])


def quoted(data: bytes) -> str:
    """The reverse of `string`."""
    return f'"{_UNPRINTABLE.sub(_escape, data).decode()}"'


def _escape(match: re.Match[bytes]) -> bytes:
    return b"\\" + match[0] if match[0] in b'"\\' else b"\\%03d" % match[0][0]
