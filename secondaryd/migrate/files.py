"""Another server's configuration file, with those that it includes, as statements."""

import glob
import os
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import islice, product
from pathlib import Path

from secondaryd.config.braces import BadSyntax, Statement
from secondaryd.errors import SecondarydError, reason
from secondaryd.migrate.plan import ImportPlan
from secondaryd.textfile import read_text

MAX_DEPTH = 16
MAX_FILES = 1_000_000
MAX_ALTERNATIVES = 1000
Parse = Callable[[str, str], list[Statement]]


class ConfigFiles:
    """`parse` takes a text and its file's name, and raises BadSyntax."""

    def __init__(self, main: Path, parse: Parse, plan: ImportPlan) -> None:
        self._main, self._parse, self._plan = main, parse, plan
        self._directories: list[Path] = []
        self._count = 0
        self.missing: list[Statement] = []  # The other includes whose file was not found; see `_expand`.

    def read(self) -> list[Statement]:
        """Raises SecondarydError."""
        return self._read(self._main, ())

    def _read(self, path: Path, chain: tuple[Path, ...]) -> list[Statement]:
        self._count += 1
        if path.resolve() in chain or len(chain) > MAX_DEPTH or self._count > MAX_FILES:
            raise SecondarydError(f"{path}: it includes itself, or includes go too far")
        try:
            text = read_text(path)
            if found := re.search("[\0\x1b]", text):  # A NUL could end up in a path, where the system refuses it.
                what = "a NUL byte; is this a text file?" if found[0] == "\0" else "a terminal's colour code; remove it"
                raise BadSyntax(text.count("\n", 0, found.start()) + 1, what)
            statements = self._parse(text, str(path))
        except OSError as error:
            raise SecondarydError(f"{path}: {reason(error)}") from None
        except BadSyntax as error:
            raise SecondarydError(f"{path}:{error.line}: {error}") from None
        return list(self._expand(statements, (*chain, path.resolve())))

    def _expand(
        self, statements: list[Statement], chain: tuple[Path, ...], *, nested: bool = False
    ) -> Iterator[Statement]:
        """An include whose file is missing stays if it is within braces or has a block, to show what is not whole."""
        for statement in statements:
            if statement.keyword == "directory" and len(statement.words) == 2:
                self._directories.append(self._main.parent / statement.words[1])
            if statement.keyword == "include" and len(statement.words) == 2:
                paths = self._find(statement)
                for path in paths:
                    yield from self._read(path, chain)
                if not paths and not _is_pattern(statement.words[1]):
                    if nested or statement.block is not None:
                        yield statement
                    else:
                        self.missing.append(statement)
            else:
                block = statement.block and list(self._expand(statement.block, chain, nested=True))
                yield statement._replace(block=block)

    def _find(self, include: Statement) -> list[Path]:
        pattern = include.words[1]
        for folder in *self._directories, Path(include.file).parent, self._main.parent:
            paths = (folder / one for one in islice(_alternatives(pattern), MAX_ALTERNATIVES))
            found = [installed_or_copied(self._plan, include, self._main, path, patterns=True) for path in paths]
            if any(found):
                return [path for paths in found for path in paths]
        self._plan.note(include, f"left out: include {pattern}: no file matches; any limits on access in it are lost")
        return []


def installed_or_copied(
    plan: ImportPlan, where: Statement, main: Path, path: Path, *, patterns: bool = False
) -> list[Path]:
    """The files at a path, or else those at the end of that path beside `main`, which may be in a copied folder.

    If there are both, the copy wins only if its counterpart has a main file of its own.
    """

    def matching(folder: Path, tail: Sequence[str]) -> list[Path]:
        names = sorted(glob.glob(str(Path(*tail)), root_dir=folder)) if patterns else [str(Path(*tail))]
        return [folder / name for name in names if os.path.isfile(folder / name)]

    for folder in main.absolute().parent, main.parent:
        if path.is_relative_to(folder) and path.is_absolute() == folder.is_absolute():
            return matching(folder, [str(path.relative_to(folder))])
    if not path.is_absolute():
        return matching(Path(), path.parts)
    installed = matching(Path(path.anchor), path.parts[1:] or ["."])
    for start in range(1, len(path.parts) - _is_pattern(path.name)):
        copied = matching(main.absolute().parent, path.parts[start:])
        if copied and [one.resolve() for one in copied] != [one.resolve() for one in installed]:
            if installed and not Path(*path.parts[:start], main.name).is_file():
                plan.note(where, f"{path} was taken, and not {copied[0]}; if this folder is a copy, change the path")
                break
            if installed:
                plan.note(where, f"{copied[0]} was taken, and not {path}, since this folder seems to be a copy")
            return copied
    return installed


def _alternatives(pattern: str) -> Iterator[str]:
    """NSD's patterns may have {a,b}."""
    parts = re.split(r"\{([^{}]*,[^{}]*)\}", pattern)
    return map("".join, product(*(part.split(",") if at % 2 else [part] for at, part in enumerate(parts))))


def _is_pattern(name: str) -> bool:
    return re.search(r"[*?\[]", name) is not None


def grouped(statements: list[Statement], is_heading: Callable[[Statement], bool]) -> list[Statement]:
    """Make each heading the block of the statements that follow it."""
    groups: list[Statement] = []
    for statement in statements:
        if is_heading(statement):
            groups.append(statement._replace(block=[]))
        elif groups and groups[-1].block is not None:
            groups[-1].block.append(statement)
        else:
            raise SecondarydError(f"{statement.file}:{statement.line}: this setting is in no section")
    return groups


def every(statements: list[Statement] | None, *keywords: str) -> list[Statement]:
    return [statement for statement in statements or () if statement.keyword in keywords]


def arguments(statements: list[Statement] | None, *keywords: str) -> list[str]:
    """The arguments of all the statements with one of the keywords."""
    return [word for statement in every(statements, *keywords) for word in statement.words[1:]]


def last(statements: list[Statement] | None, *keywords: str) -> str | None:
    return next(reversed(arguments(statements, *keywords)), None)
