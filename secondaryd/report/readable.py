"""Times, sizes, counts and names as people read them."""

import time
from collections.abc import Sequence
from contextlib import suppress

_UNITS = (("d", 86400), ("h", 3600), ("m", 60), ("s", 1))
_NAMED = 10


def span(seconds: float) -> str:
    """The two largest units, rounded down: "5d 21h", "4m", "0s"."""
    left = max(0, int(seconds))
    parts: list[str] = []
    for unit, length in _UNITS:
        count, left = divmod(left, length)
        if count or parts:
            parts.append(f"{count}{unit}" if count else "")
    return " ".join(parts[:2]).strip() or "0s"


def moment(seconds: float) -> str:
    """A time that is given in seconds since 1970."""
    return time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(seconds))


def size(count: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.{0 if unit == 'B' else 1}f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def short_name(name: str) -> str:
    """A name without its last dot, unless it is the root."""
    return name.removesuffix(".") or "."


def some_names(names: Sequence[str]) -> str:
    """The first few, and how many more there are."""
    more = f" and {len(names) - _NAMED:,} more" if len(names) > _NAMED else ""
    return ", ".join(map(short_name, names[:_NAMED])) + more


def in_unicode(name: str) -> str:
    """The name with its A-labels decoded (RFC 5890), as people write it."""
    if "xn--" in name:
        with suppress(UnicodeError):
            labels = name.split(".")
            return ".".join(one[4:].encode().decode("punycode") if one.startswith("xn--") else one for one in labels)
    return name


def printable(text: str) -> str:
    """Text from a peer or a file must not steer the terminal."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
