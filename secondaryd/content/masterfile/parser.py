"""Entries into records, following $ORIGIN, $TTL, $INCLUDE and $GENERATE."""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, TextIO

from secondaryd.content.masterfile import generate, lexer, rdata, windows, words
from secondaryd.content.masterfile.scanner import Context, Scanner, records_in
from secondaryd.errors import SecondarydError, reason
from secondaryd.textfile import is_garbled, open_text
from secondaryd.wire.build import COMPILED
from secondaryd.wire.constants import SOA
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.record import Record, Soa

MAX_DEPTH = 16
MAX_INCLUDES = 10_000
MAX_GENERATED = 1 << 22
MAX_MESSAGES = 50
_FALLBACK_TTL = 3600
_INTERNET = re.compile(r"IN|CLASS0*1")
_UNICODE_SPACE = re.compile(r"(?<!\\)[^\S\x00-\x7f]+")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")
_CLASS = re.compile(r"CH|HS|CS|NONE|ANY|CLASS[0-9]+")
_CURLY_QUOTES = ("\u201c", "\u201d", "\u201e")
_IF_FROM_WINDOWS = f'if the file is from Windows DNS, begin it with the line "{windows.HEADING}"'


class ZoneFileError(SecondarydError):
    def __init__(self, file: Path, line: int | None, cause: str) -> None:
        super().__init__(cause)
        self.file, self.line, self.cause = file, line, cause

    @property
    def where(self) -> str:
        return f"{self.file}:{self.line}" if self.line else str(self.file)

    def __str__(self) -> str:
        return f"{self.where}: {self.cause}"


class ParsedRecords(NamedTuple):
    """Some records in a row from the parser's present `file`, each as `Record.to_wire` gives it, and their lines."""

    wire: bytes
    lines: Sequence[int]

    @property
    def records(self) -> list[Record]:
        return records_in(self.wire)


class Parser:
    """Iterate once for the records. `file` and `line` say where the latest came from.

    A bad entry raises ZoneFileError. With `collect_errors`, up to MAX_MESSAGES go to `errors` instead.
    """

    def __init__(
        self,
        path: Path,
        origin: bytes,
        *,
        default_ttl: int | None = None,
        include_dir: Path | None = None,
        collect_errors: bool = False,
    ) -> None:
        self.file, self.line = path, 0
        self.errors: list[ZoneFileError] = []
        self.warnings: list[ZoneFileError] = []
        self._collect_errors = collect_errors
        self._include_dir = include_dir
        self._context = Context(origin, default_ttl)
        self._scanner = Scanner(self._context) if COMPILED else None  # Uncompiled, it is the slower way.
        self._types: dict[str, int] = {}
        self._open: list[tuple[int, int]] = []  # The device and inode of each file being read.
        self._includes = self._generated = 0
        self._is_from_windows = False  # Of the file that is being read
        self._may_be_from_windows = False

    def __iter__(self) -> Iterator[Record]:
        for batch in self.batches():
            for self.line, record in zip(batch.lines, batch.records, strict=True):
                yield record

    def batches(self) -> Iterator[ParsedRecords]:
        """The quicker way to iterate."""
        try:
            file = self._enter(self.file)
        except ValueError as error:
            raise ZoneFileError(self.file, None, str(error)) from None
        yield from self._read(file)

    def fail(self, cause: str) -> None:
        error = ZoneFileError(self.file, self.line, cause)
        if not self._collect_errors or len(self.errors) == MAX_MESSAGES:
            raise error from None
        self.errors.append(error)

    def warn(self, cause: str) -> None:
        if len(self.warnings) < MAX_MESSAGES:
            self.warnings.append(ZoneFileError(self.file, self.line, cause))

    def _enter(self, path: Path) -> TextIO:
        try:
            found = os.stat(path)
            if not stat.S_ISREG(found.st_mode):  # Opening a pipe would wait for ever.
                raise ValueError("it is not a regular file")
            if (found.st_dev, found.st_ino) in self._open:
                raise ValueError("it is being read already, so this is a loop")
            file = open_text(path)
        except OSError as error:
            raise ValueError(reason(error)) from None
        self._open.append((found.st_dev, found.st_ino))
        return file

    def _read(self, file: TextIO) -> Iterator[ParsedRecords]:
        try:
            with file:
                source, scanner = lexer.Lexer(file), self._scanner
                source.read_ahead()
                self._is_from_windows = windows.is_export(source.text)
                self._may_be_from_windows = self._is_from_windows or windows.resembles_export(source.text)
                while source.read_ahead():
                    if scanner and not (self._may_be_from_windows and "\\" in source.text):
                        records = scanner.scan(source.text, source.at, source.line)
                        source.skip(scanner.at, scanner.line, had_entries=bool(records))
                        if records:
                            yield ParsedRecords(records, scanner.lines)
                            continue
                    self.line, entry = source.entry()
                    yield from self._entry(entry)
        except lexer.BadText as error:
            raise ZoneFileError(self.file, error.line, str(error)) from None
        except OSError as error:
            raise ZoneFileError(self.file, None, reason(error)) from None
        self._open.pop()

    def _entry(self, entry: list[str]) -> Iterator[ParsedRecords]:
        try:
            if not (entry := entry if _is_ordinary(entry) else self._tidied(entry)):
                return
            if self._may_be_from_windows and entry[0].upper() != "$INCLUDE":
                entry = self._as_windows_means(entry)
            if (entry[0] or entry[1]).startswith("$"):
                yield from self._directive([word for word in entry if word])
            elif record := self._record(entry):
                yield ParsedRecords(record.to_wire(), [self.line])
        except ValueError as error:
            self.fail(str(error))

    def _tidied(self, entry: list[str]) -> list[str]:
        """Warn of data that other servers take as it is, but that is seldom what its author meant."""
        entry = _split_at_unicode_spaces(entry)
        if any("\n" in word for word in entry):
            self.warn("a string goes on in the next line, and has the line's end in it; is a closing quote missing?")
        if _CONTROL.search("".join(entry)):
            self.warn("there is a control character, which is served as it is; write it as \\DDD")
        if any(word.startswith(_CURLY_QUOTES) for word in entry):
            self.warn('there are curly quotes, which are served as part of the text; use straight ones (")')
        if any(map(is_garbled, entry)):
            self.warn("the line has bytes that are not UTF-8, which are served as they are; write such bytes as \\DDD")
        return entry if any(entry) else []

    def _as_windows_means(self, entry: list[str]) -> list[str]:
        """Or with a warning, where that cannot be known."""
        text = "".join(entry)
        if text.isascii() and "\\" not in text:
            return entry
        edited = windows.decimal_escape(entry)
        if self._is_from_windows and not edited:
            return [windows.in_standard_form(word) for word in entry]
        if self._is_from_windows:
            self.warn(f"Windows DNS writes escapes in octal, but not {edited}, so this line's are read as decimal")
        elif not edited and windows.has_numeric_escape(entry):
            self.warn(f"escapes are read as decimal, but Windows DNS writes them in octal; {_IF_FROM_WINDOWS}")
        return entry

    def _take_minimum(self, minimum: int) -> None:
        """The SOA's last field was the default TTL before RFC 2308. For Windows it still is, whatever the SOA's TTL."""
        context = self._context
        if context.last_ttl is None or (context.default_ttl is None and self._is_from_windows):
            context.default_ttl = minimum
        elif context.default_ttl is None and self._may_be_from_windows:
            self.warn(
                f"a record with no TTL gets the last one given, but Windows DNS gives it {minimum}; "
                f"put a $TTL line above, or {_IF_FROM_WINDOWS}"
            )

    def _note_stamp(self) -> None:
        if not self._may_be_from_windows:
            self._may_be_from_windows = True
            self.warn(f"TTLs and escapes are not read as Windows DNS means them; {_IF_FROM_WINDOWS}")

    def _record(self, entry: list[str]) -> Record | None:
        context, first = self._context, entry[0]
        if first and first != context.owner_word and not (first[0] == "[" and windows.STAMP.fullmatch(first)):
            if first in ("#", "//"):
                raise ValueError("a comment begins with ;")
            context.owner, context.owner_word = words.name(first, context.origin), first
        elif not context.owner:
            self.warn("the first record has no name at the very start of its line, and gets @ as in NSD")
            context.owner = context.origin
        ttl = None
        for at in range(1, len(entry)):
            word = entry[at]
            if rtype := self._types.get(word):
                break
            word = entry[at] = words.unquoted(word) or word
            if word[0].isdigit() and ttl is None and "." not in word and ":" not in word:
                ttl = context.last_ttl = words.period(word)
            elif word != "IN" and (rtype := self._classify(entry, at)) != 0:
                break
        else:
            raise ValueError(f"the record has no type{_advice(entry)}")
        if rtype is None:
            return None
        data = rdata.from_words(rtype, entry[at + 1 :], context.origin)
        if rtype == SOA:
            self._take_minimum(Soa.from_rdata(data).minimum)
        if ttl is None and (ttl := context.last_ttl if context.default_ttl is None else context.default_ttl) is None:
            self.warn("the record has no TTL, and gets 1h as in NSD and Knot DNS; put a line such as $TTL 1h above it")
            ttl = context.last_ttl = _FALLBACK_TTL
        return Record(context.owner, rtype, ttl, data)

    def _classify(self, entry: list[str], at: int) -> int | None:
        """The type that a word names; 0 to skip the word, and None to skip the whole entry."""
        word = entry[at].upper()
        if _INTERNET.fullmatch(word):
            return 0
        if windows.STAMP.fullmatch(word):
            self._note_stamp()
            return 0
        if word == "ANY" and entry[at + 1 : at + 2] == ["TSIG"]:  # In what dig prints of a signed transfer.
            return None
        if word in windows.TYPES:
            self.warn(f"{word} means something only to Windows, and is left out")
            return None
        if _CLASS.fullmatch(word):
            raise ValueError(f"class {word} is not supported, only IN")
        try:
            rtype = words.record_type(entry[at])
        except ValueError as error:
            raise ValueError(f"{error}{_advice(entry)}") from None
        if is_meta(rtype):
            raise ValueError(f"{word} is not a type that a zone can hold")
        if len(self._types) < 1024:
            self._types[entry[at]] = rtype
        return rtype

    def _directive(self, entry: list[str]) -> Iterator[ParsedRecords]:
        context = self._context
        match entry[0].upper(), entry[1:]:
            case "$ORIGIN", [name]:
                context.origin, context.owner_word = words.name(name, context.origin), ""
            case "$TTL", [ttl]:
                context.default_ttl = context.last_ttl = words.period(ttl)
            case "$INCLUDE", [path, *origin] if len(origin) < 2:
                yield from self._include(path, words.name(origin[0], context.origin) if origin else context.origin)
            case "$GENERATE", [numbers, *pattern] if len(pattern) > 2:
                yield from self._generate(generate.numbers(numbers), pattern)
            case _:
                forms = "$ORIGIN NAME, $TTL TIME, $INCLUDE FILE [ORIGIN] or $GENERATE RANGE NAME TYPE DATA"
                raise ValueError(f"this {words.shown(entry[0])} line is not one of {forms}")

    def _include(self, word: str, origin: bytes) -> Iterator[ParsedRecords]:
        """The origin and the owner are as before afterwards (RFC 1035 §5.1)."""
        path = (self._include_dir or self.file.parent) / os.fsdecode(words.string(word))
        self._includes += 1
        if len(self._open) > MAX_DEPTH or self._includes > MAX_INCLUDES:
            cause = f"$INCLUDE goes over {MAX_DEPTH} files deep, or {MAX_INCLUDES:,} files in all"
            raise ZoneFileError(self.file, self.line, cause)
        try:
            file = self._enter(path)
        except ValueError as error:
            raise ValueError(f"cannot include {path}: {error}") from None
        context = self._context
        outer = self.file, self.line, context.origin, context.owner
        dialect = self._is_from_windows, self._may_be_from_windows
        self.file, context.origin, context.owner_word = path, origin, ""
        yield from self._read(file)
        self._is_from_windows, self._may_be_from_windows = dialect
        (self.file, self.line, context.origin, context.owner), context.owner_word = outer, ""

    def _generate(self, numbers: range, pattern: list[str]) -> Iterator[ParsedRecords]:
        if self._generated + len(numbers) > MAX_GENERATED:
            raise ValueError(f"$GENERATE would make more than {MAX_GENERATED:,} records in this zone")
        self._generated += len(numbers)
        if pattern[-1][0] == '"' and _is_type(pattern[-2]):  # BIND wants data of several words within one quote.
            pattern[-1:] = lexer.split(pattern[-1][1:-1].replace('\\"', '"'))
        context = self._context
        owner, line = context.owner, self.line
        for number in numbers:
            if not (record := self._record([generate.substitute(word, number) for word in pattern])):
                break
            yield ParsedRecords(record.to_wire(), [line])
        context.owner, context.owner_word = owner, ""


def _is_ordinary(entry: list[str]) -> bool:
    text = "".join(entry)
    return text.isascii() and text.isprintable()


def _split_at_unicode_spaces(entry: list[str]) -> list[str]:
    """Text from a web page has no-break spaces between its words. In a record's strings they are data."""
    found = [""] * (not entry[0] or entry[0][0].isspace())
    strings_from = None
    for at, word in enumerate(entry):
        while rest := word.lstrip():
            first, word = [rest, ""] if '"' in rest else [*_UNICODE_SPACE.split(rest, 1), ""][:2]
            found.append(first)
            if strings_from is None and len(found) > 1 and _is_type(first):
                skipped = rdata.first_string(words.record_type(first))
                strings_from = 0 if skipped is None else len(found) + skipped
            if len(found) == strings_from:
                return found + [word] * bool(word) + entry[at + 1 :]
    return found


def _advice(entry: list[str]) -> str:
    """The usual causes of a word where the type should be."""
    if entry[0].startswith(("#", "//")):
        return "; comments begin with ;"
    if not entry[0] and any(map(_is_type, entry[2:])):
        return "; a name must be at the very start of its line"
    if _is_type(entry[0]) or entry[0].isdigit():
        return "; to use the name from above, begin the line with a space"
    return ""


def _is_type(word: str) -> bool:
    try:
        return words.record_type(word) > 0
    except ValueError:
        return False
