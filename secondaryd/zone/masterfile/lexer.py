"""A zone file's lines into entries: comments dropped, and lines within parentheses joined."""

import re
from collections.abc import Iterator
from functools import partial
from typing import TextIO

from secondaryd.textfile import GARBLED, is_garbled, without_marks

MAX_ENTRY = 1 << 19  # Characters: enough for 64 KiB of RDATA with every byte escaped.
_NOT_PLAIN = re.compile(r"[^\t\n !#-'*-:<-\[\]-~]")
_QUOTED = r'"(?:[^"\\\n]|\\.)*+"'
# A quote after "=" stays with its word, as SVCB's alpn="h2" needs.
_TOKEN = re.compile(rf'(?:[^\s"();\\]|\\.)++(?:(?<==){_QUOTED})?|{_QUOTED}|;.*|\S')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_DIG_ERROR = re.compile(r";; (?:communications error to |.*no servers could be reached)")
_KDIG_END = re.compile(r";; Received [0-9]+ B \([0-9]+ messages, ")
_CUT_SHORT = "the saved transfer ends here without its closing SOA; save it again, or if it is whole remove this line"

# The first line, and the words with their quotes and escapes. The first word is "" if the line is indented.
Entry = tuple[int, list[str]]


class BadText(ValueError):
    """A syntax error after which the rest of the file cannot be split into entries."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


def entries(file: TextIO) -> Iterator[Entry]:
    lines = enumerate(iter(partial(file.readline, MAX_ENTRY), ""), 1)
    earlier: list[str] = []
    last: list[str] = []
    broken_at = 0  # dig may try again, so this counts only if no entry follows.
    for number, line in lines:
        if _NOT_PLAIN.search(line) or len(line) == MAX_ENTRY:
            line = without_marks(line)
            if line.startswith(";; ") and _ends_too_soon(line, earlier if "TSIG" in last[:4] else last):
                broken_at = broken_at or number
            words = _joined(number, line, lines)
        else:
            words = line.split()
        if words:
            if line[0].isspace():
                words.insert(0, "")
            earlier, last, broken_at = last, words, 0
            yield number, words
    if broken_at:
        raise BadText(broken_at, _CUT_SHORT)


def _ends_too_soon(comment: str, last: list[str]) -> bool:
    """kdig ends a broken transfer as it does a whole one, and keeps its complaint for standard error."""
    return bool(_DIG_ERROR.match(comment) or (_KDIG_END.match(comment) and "SOA" not in last[:4]))


def split(line: str) -> list[str]:
    """The words of an entry that is on one line."""
    return _joined(1, line, iter(())) if _NOT_PLAIN.search(line) else line.split()


def _joined(first: int, line: str, lines: Iterator[tuple[int, str]]) -> list[str]:
    words: list[str] = []
    number, depth, size = first, 0, 0
    while True:
        if (size := size + len(line)) >= MAX_ENTRY:
            raise BadText(first, "this ( is never closed" if depth else f"the line has over {MAX_ENTRY:,} characters")
        for token in _tokens(number, line):
            if token == "(":
                depth += 1
            elif token != ")":
                words.append(token)
            elif (depth := depth - 1) < 0:
                raise BadText(number, "this ) closes nothing")
        if not depth:
            return words
        number, line = next(lines, (0, ""))
        if not number:
            raise BadText(first, "this ( is never closed")


def _tokens(number: int, line: str) -> list[str]:
    if line.startswith("; Transfer failed."):
        raise BadText(number, "dig says here that the transfer failed, so the zone is not whole")
    tokens: list[str] = _TOKEN.findall(line)
    if tokens and tokens[-1][0] == ";":
        tokens.pop()
    text = "".join(tokens)
    if "\x1b" in text:
        raise BadText(number, "there are colour codes from a terminal; save the text without them")
    if _CONTROL.search(text):
        raise BadText(number, "there is a control character; zone files must be text, not BIND's raw format")
    if is_garbled(text):
        raise BadText(number, f"the line {GARBLED}, or write such bytes as \\DDD")
    if '"' in tokens:
        raise BadText(number, "a closing quote is missing")
    if "\\" in tokens:
        raise BadText(number, "the line ends in a backslash; to go on in the next line, use parentheses")
    if not text.isascii() and any(token[0] in "\u201c\u201d\u201e" for token in tokens):
        raise BadText(number, 'there are curly quotes; use straight ones (")')
    return tokens
