"""LOC data from text (RFC 1876 §3). The arithmetic is in whole numbers, since a float turns 8.20 m into 819 cm."""

import re

from secondaryd.content.masterfile.words import shown, unquoted

USAGE = "D [M [S]] N|S D [M [S]] E|W ALTITUDE [SIZE [HORIZONTAL [VERTICAL]]]"
_DEFAULT_SIZES = ("1m", "10000m", "10m")
_EQUATOR = 1 << 31
_LOWEST = 10_000_000  # Centimetres below the reference spheroid.
_LARGEST_SIZE = 9_000_000_099
_DECIMAL = re.compile(r"\+?([0-9]{0,12})(?:\.([0-9]*))?")


def parse(parts: list[str], _: bytes) -> bytes:
    try:
        latitude, rest = _angle(list(map(unquoted, parts)), "NS", 90)
        longitude, rest = _angle(rest, "EW", 180)
        if not 1 <= len(rest) <= 4:
            raise ValueError(f"write LOC {USAGE}")
        sizes = bytes(map(_size, [*rest[1:], *_DEFAULT_SIZES[len(rest) - 1 :]]))
        return b"\0" + sizes + latitude + longitude + _altitude(rest[0])
    except ValueError as error:
        raise ValueError(f"bad LOC data: {error}") from None


def _scaled(word: str, places: int) -> int:
    """A decimal number, times ten to the power of `places`. Further digits are dropped."""
    if not (match := _DECIMAL.fullmatch(word)) or not (match[1] or match[2]):
        raise ValueError(f"{shown(word)} is not a number")
    return int(match[1] + (match[2] or "").ljust(places, "0")[:places])


def _angle(parts: list[str], directions: str, most: int) -> tuple[bytes, list[str]]:
    """The encoded angle, and the words that follow it."""
    count = next((at for at, word in enumerate(parts[:4]) if word.upper() in tuple(directions)), 0)
    if not count:
        raise ValueError(f"write LOC {USAGE}")
    degrees, minutes, seconds = (_scaled(word, 3) for word in [*parts[:count], "0", "0"][:3])
    if degrees % 1000 or minutes % 1000 or degrees > most * 1000 or max(minutes, seconds) > 60_000:
        raise ValueError(f"{shown(' '.join(parts[:count]))} is not whole degrees up to {most}, minutes and seconds")
    thousandths = (degrees * 60 + minutes) * 60 + seconds
    sign = 1 if parts[count].upper() == directions[0] else -1
    return (_EQUATOR + sign * thousandths).to_bytes(4), parts[count + 1 :]


def _centimetres(word: str) -> int:
    return _scaled(word[:-1] if word.endswith(("m", "M")) else word, 2)


def _altitude(word: str) -> bytes:
    height = _LOWEST + (-_centimetres(word[1:]) if word.startswith("-") else _centimetres(word))
    if not 0 <= height < 1 << 32:
        raise ValueError(f"the altitude {shown(word)} is not from -100000m to 42849672.95m")
    return height.to_bytes(4)


def _size(word: str) -> int:
    """The first digit, and the power of ten."""
    if (size := _centimetres(word)) > _LARGEST_SIZE:
        raise ValueError(f"the size {shown(word)} is above 90000000m")
    return int(str(size)[0]) << 4 | len(str(size)) - 1
