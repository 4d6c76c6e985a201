"""BIND's configuration syntax, as in named.conf and the files that tsig-keygen writes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

MAX_DEPTH = 32
_TOKEN = re.compile(
    r'\s+|(?:#|//)[^\n]*|/\*.*?\*/|"(?P<quoted>(?:[^"\\]|\\.)*)"|(?P<mark>[{};!])'
    r'|(?P<word>(?:[^\s{};"#/]|/(?![/*]))+)|(?P<bad>.)',
    re.DOTALL,
)


class BadSyntax(ValueError):
    """A syntax error. Its message never quotes the file, which may hold secrets."""

    def __init__(self, line: int, cause: str) -> None:
        super().__init__(cause)
        self.line = line


class Statement(NamedTuple):
    """Everything up to a semicolon. The statements within all its braces are in `block`."""

    words: list[str]
    block: list["Statement"] | None
    line: int
    file: str = ""

    @property
    def keyword(self) -> str:
        return self.words[0].lower() if self.words else ""

    def find(self, *keywords: str) -> "Statement | None":
        return next((inner for inner in self.block or () if inner.keyword in keywords), None)

    def value(self, keyword: str) -> str | None:
        """The argument of a statement within the braces."""
        inner = self.find(keyword)
        return inner.words[1] if inner and len(inner.words) > 1 else None

    def after(self, keyword: str) -> str | None:
        """The word that follows another, as in `port 53`."""
        return next((b for a, b in zip(self.words, self.words[1:], strict=False) if a.lower() == keyword), None)


def parse(text: str, file: str = "") -> list[Statement]:
    return _block(_tokens(text), file, 0, 0)


def _tokens(text: str) -> Iterator[tuple[str, str, int]]:
    line = 1
    for match in _TOKEN.finditer(text):
        if match.lastgroup == "bad":
            raise BadSyntax(line, "a quote or a comment is never closed")
        if match.lastgroup:
            yield match.lastgroup, match[match.lastgroup], line
        line += match[0].count("\n")


def _block(tokens: Iterator[tuple[str, str, int]], file: str, opened: int, depth: int) -> list[Statement]:
    if depth > MAX_DEPTH:
        raise BadSyntax(opened, "braces are nested too deeply")
    statements: list[Statement] = []
    current = None
    for kind, text, line in tokens:
        mark = text if kind == "mark" else None
        if mark == "}":
            if current or not depth:
                raise BadSyntax(line, "a semicolon is missing" if depth else "this } closes nothing")
            return statements
        if mark == ";":
            statements += [current] if current else []
            current = None
            continue
        current = current or Statement([], None, line, file)
        if mark == "{":
            current = current._replace(block=(current.block or []) + _block(tokens, file, line, depth + 1))
        else:
            current.words.append(text)
    if depth:
        raise BadSyntax(opened, "this { is never closed")
    if current:
        raise BadSyntax(current.line, "a semicolon is missing after this statement")
    return statements
