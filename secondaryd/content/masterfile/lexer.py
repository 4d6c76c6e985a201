"""A zone file's lines into entries: comments dropped, and lines within parentheses joined."""

import re
from collections.abc import Iterator
from typing import TextIO

from secondaryd.textfile import without_marks

MAX_ENTRY = 1 << 19  # Characters: enough for 64 KiB of RDATA with every byte escaped.
_BLOCK = 1 << 16
MAX_QUOTED_LINES = 100
_NOT_PLAIN = re.compile(r"[^\t\n !#-'*-:<-\[\]-~]")
_QUOTED = r'"(?:[^"\\]|\\[\s\S])*+"'
# A quote after "=" stays with its word, as SVCB's alpn="h2" needs. For other types `split_at_quotes` undoes that.
_TOKEN = re.compile(rf'(?:[^\s"();\\]|\\.)++(?:(?<==){_QUOTED})?|{_QUOTED}|;.*|\S', re.ASCII)
_BEFORE_QUOTE = re.compile(r'(?:[^"\\]|\\.)++(?=")')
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


class Lexer:
    """Gives a file's entries. `text[at:]` is what has been read ahead, and begins the line numbered `line`."""

    def __init__(self, file: TextIO) -> None:
        self.text, self.at, self.line = "", 0, 1
        self._file = file
        self._lines = iter(self._next_line, None)
        self._earlier: list[str] = []
        self._last: list[str] = []
        self._broken_at = 0  # dig may try again, so this counts only if no entry follows.

    def read_ahead(self) -> bool:
        """Returns whether anything is left. Raises BadText if the file ends too soon."""
        if self.at == len(self.text):
            self.text, self.at = self._file.read(_BLOCK), 0
        if not self.text and self._broken_at:
            raise BadText(self._broken_at, _CUT_SHORT)
        return bool(self.text)

    def skip(self, at: int, line: int, *, had_entries: bool) -> None:
        """Go on from a later line, since the text before it was read by other means."""
        self.at, self.line = at, line
        if had_entries:
            self._earlier, self._last, self._broken_at = [], [], 0

    def entry(self) -> Entry:
        """The entry that begins on the next line. It has no words if that is blank or a comment."""
        number, line = self._next_line() or (self.line, "")
        if _NOT_PLAIN.search(line) or len(line) >= MAX_ENTRY:
            line = without_marks(line)
            if line.startswith(";; ") and _ends_too_soon(
                line, self._earlier if "TSIG" in self._last[:4] else self._last
            ):
                self._broken_at = self._broken_at or number
            words = _joined(number, line, self._lines)
        else:
            words = line.split()
        if words:
            if line[0] in " \t\f\v":
                words.insert(0, "")
            self._earlier, self._last, self._broken_at = self._last, words, 0
        return number, words

    def _next_line(self) -> tuple[int, str] | None:
        start, self.at = self.at, self.text.find("\n", self.at) + 1 or len(self.text)
        line = self.text[start : self.at]
        if not line.endswith("\n"):
            line += self._file.readline(MAX_ENTRY)
        self.line += 1
        return (self.line - 1, line) if line else None


def _ends_too_soon(comment: str, last: list[str]) -> bool:
    """kdig ends a broken transfer as it does a whole one, and keeps its complaint for standard error."""
    return bool(_DIG_ERROR.match(comment) or (_KDIG_END.match(comment) and "SOA" not in last[:4]))


def split(line: str) -> list[str]:
    """The words of an entry that is on one line."""
    return _joined(1, line, iter(())) if _NOT_PLAIN.search(line) else line.split()


def split_at_quotes(words: list[str]) -> list[str]:
    """Make two words of each one like key="value"."""
    found = []
    for word in words:
        before = _BEFORE_QUOTE.match(word) if word[-1] == '"' else None
        found += [before[0], word[before.end() :]] if before else [word]
    return found


def _joined(first: int, line: str, lines: Iterator[tuple[int, str]]) -> list[str]:
    words: list[str] = []
    number, depth, size = first, 0, 0
    while True:
        if (size := size + len(line)) >= MAX_ENTRY:
            raise BadText(first, "this ( is never closed" if depth else f"the line has over {MAX_ENTRY:,} characters")
        for token in _tokens(number, line, lines):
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


def _tokens(number: int, line: str, lines: Iterator[tuple[int, str]]) -> list[str]:
    """Takes further lines while a quote is open."""
    if line.startswith("; Transfer failed."):
        raise BadText(number, "dig says here that the transfer failed, so the zone is not whole")
    tokens: list[str] = _TOKEN.findall(line)
    for _ in range(MAX_QUOTED_LINES):
        if '"' not in tokens or len(line) >= MAX_ENTRY or not (more := next(lines, (0, ""))[1]):
            break
        line += more
        tokens = _TOKEN.findall(line)
    if tokens and tokens[-1][0] == ";":
        tokens.pop()
    if '"' in tokens:
        raise BadText(number, "a closing quote is missing")
    if "\\" in tokens:
        raise BadText(number, "the line ends in a backslash; to go on in the next line, use parentheses")
    if "\x1b[" in line and any("\x1b[" in token for token in tokens if token[0] != '"'):
        raise BadText(number, "there are colour codes from a terminal; save the text without them")
    if "\0" in line and "\0" in "".join(tokens):
        raise BadText(number, "there is a control character; zone files must be text, not BIND's raw format")
    return tokens
