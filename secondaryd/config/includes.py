"""A configuration's files: the main one and those that `include` names, merged into one set of tables."""

import fnmatch
import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from secondaryd.config import document, environment
from secondaryd.config.document import Document
from secondaryd.config.problems import KeyPath, Problem, dotted, masked
from secondaryd.config.setting import FAILED
from secondaryd.errors import reason
from secondaryd.textfile import read_text

if TYPE_CHECKING:
    from secondaryd.config.lines import LineIndex

MAX_FILES = 1_000_000
_WILDCARD = re.compile(r"[*?\[]")


@dataclass(repr=False, eq=False)
class SourceFile:
    """`order` is its position among the files that were read."""

    path: Path
    text: str
    order: int

    @cached_property
    def lines(self) -> "LineIndex":
        from secondaryd.config.lines import LineIndex

        return LineIndex(self.text)


class ConfigSources:
    """`named` are the tables, such as "zones", whose entries must each be whole in one file.

    `is_whole` is false if a file could not be parsed, so that references to its tables cannot be judged.
    """

    def __init__(self, path: Path, text: str, named: Collection[str]) -> None:
        self.tables: Document = {}
        self.is_whole = True
        self.unset: dict[str, None] = {}  # The environment variables that `include` needed and missed.
        self._named, self._folder = named, path.parent
        self._main = SourceFile(path, text, 0)
        self._sources: dict[KeyPath, SourceFile] = {}
        self._problems: list[tuple[int, Problem]] = []
        self._files, self._seen = [self._main], {os.path.realpath(path)}
        for file in self._files:  # It grows meanwhile.
            self._add(file)

    def source_of(self, key_path: KeyPath) -> SourceFile:
        while key_path and key_path not in self._sources:
            key_path = key_path[:-1]
        return self._sources.get(key_path, self._main)

    def report(self, key_path: KeyPath, text: str, file: SourceFile | None = None) -> None:
        file = file or self.source_of(key_path)
        self._report_at(file, file.lines.of(key_path), text)

    def _report_at(self, file: SourceFile, line: int | None, text: str) -> None:
        self._problems.append((file.order, Problem(str(file.path), line, masked(text))))

    def problems(self) -> list[Problem]:
        """File by file, and line by line."""
        return [problem for _, problem in sorted(self._problems, key=lambda one: (one[0], one[1].line or 0))]

    def _add(self, file: SourceFile) -> None:
        tables, errors = document.parse(file.text)
        for line, cause in errors:
            self._report_at(file, line, cause)
        if tables is None:
            self.is_whole = False
            return
        patterns = tables.pop("include", [])
        if file is self._main:
            self.tables = tables
        else:
            self._merge(self.tables, tables, (), file)
        for index, pattern in enumerate(patterns if isinstance(patterns, list) else [patterns]):
            try:
                for path in matching_files(self._folder, pattern) if pattern is not FAILED else ():
                    self._enqueue(path)
            except environment.Unset as error:
                self.report(("include", index), f"include: {error}", file)
                self.unset[error.variable] = None
            except (OSError, ValueError) as error:
                cause = f"cannot read {error.filename}: {reason(error)}" if isinstance(error, OSError) else str(error)
                self.report(("include", index), f"include: {cause}", file)
                self.is_whole = False

    def _enqueue(self, path: Path) -> None:
        """A file is read once, however often it is named, so includes cannot loop."""
        if (real := os.path.realpath(path)) in self._seen:
            return
        if len(self._files) > MAX_FILES:
            raise ValueError(f"there are more than {MAX_FILES:,} files")
        if path.exists() and not path.is_file():  # Opening a pipe would wait for ever.
            raise ValueError(f'{path} is not a regular file; for those in a folder write "FOLDER/*.toml"')
        self._seen.add(real)
        self._files.append(SourceFile(path, read_text(path), len(self._files)))

    def _merge(self, merged: Document, more: Document, outer: KeyPath, file: SourceFile) -> None:
        is_entry = len(outer) == 1 and outer[0] in self._named
        for name, value in more.items():
            key_path = (*outer, name)
            if name not in merged:
                merged[name], self._sources[key_path] = value, file
            elif isinstance(value, dict) and isinstance(merged[name], dict) and not is_entry:
                self._merge(merged[name], value, key_path, file)
            else:
                first = self.source_of(key_path)
                where = f"{first.path}:{first.lines.of(key_path)}"
                self.report(key_path, f"{dotted(key_path)} is given in {where} too; keep one", file)


def matching_files(folder: Path, pattern: object) -> list[Path]:
    """In order of name. Raises OSError and ValueError.

    A folder that is missing or unreadable is an error, since taking it for empty would drop all its zones.
    """
    pattern = environment.resolved(pattern)
    if not isinstance(pattern, str) or not pattern or not pattern.isprintable():
        raise ValueError('expected paths in quotes, as in ["zones.d/*.toml"]')
    parts = Path(os.path.expanduser(pattern)).parts
    fixed = next((at for at, part in enumerate(parts) if _WILDCARD.search(part)), len(parts))
    found = [folder.joinpath(*parts[:fixed])]
    for at in range(fixed, len(parts)):
        found = [path for above in found if at == fixed or above.is_dir() for path in _entries(above, parts[at])]
    return [path for path in found if fixed == len(parts) or not path.is_dir()]


def _entries(folder: Path, pattern: str) -> list[Path]:
    """As in the shell, a wildcard skips names that begin with a dot, such as an editor's lock files."""
    names = fnmatch.filter(os.listdir(folder), pattern)
    return [folder / name for name in sorted(names) if name[0] != "." or pattern[0] == "."]
