"""BIND's $GENERATE: one entry for each number in a range."""

import re

from secondaryd.content.masterfile.words import shown

MAX_WIDTH = 255
_RANGE = re.compile(r"([0-9]{1,10})-([0-9]{1,10})(?:/([0-9]{1,10}))?")
_MARK = re.compile(r"\\.|\$\$|\$\{[^}]*\}?|\$")
_MODIFIER = re.compile(r"\$\{([+-]?[0-9]{1,10})(?:,([0-9]{1,10})(?:,([doxXnN]))?)?\}")


def numbers(word: str) -> range:
    match = _RANGE.fullmatch(word)
    if not match or int(match[1]) > int(match[2]) or not int(match[3] or 1):
        raise ValueError(f"{shown(word)} is not a rising range such as 1-254 or 0-30/2")
    return range(int(match[1]), int(match[2]) + 1, int(match[3] or 1))


def substitute(word: str, number: int) -> str:
    """Put the number in place of each $ or ${OFFSET,WIDTH,BASE}."""
    return _MARK.sub(lambda match: _replacement(match[0], number), word) if "$" in word else word


def _replacement(mark: str, number: int) -> str:
    if mark == "$":
        return str(number)
    if mark == "$$":
        return "\\$"
    if mark[0] == "\\":
        return mark
    if not (modifier := _MODIFIER.fullmatch(mark)):
        raise ValueError(f"{shown(mark)} is not in the form ${{OFFSET,WIDTH,BASE}}, with a base of d, o, x, X, n or N")
    number, width, base = number + int(modifier[1]), int(modifier[2] or 0), modifier[3] or "d"
    if number < 0 or width > MAX_WIDTH:
        raise ValueError(f"{shown(mark)} gives a negative number, or is wider than {MAX_WIDTH}")
    return _nibbles(number, width, base) if base in "nN" else f"{number:0{width}{base}}"


def _nibbles(number: int, width: int, base: str) -> str:
    """As in ip6.arpa. The width counts the dots too."""
    text = ".".join(reversed(format(number, "x" if base == "n" else "X")))
    return (text + ".0" * width)[: max(width, len(text))]
