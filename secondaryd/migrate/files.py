"""Another server's configuration file, with those that it includes, as statements."""

import glob
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from secondaryd.config.braces import BadSyntax, Statement
from secondaryd.errors import SecondarydError, reason
from secondaryd.migrate.plan import ImportPlan
from secondaryd.textfile import read_text

MAX_DEPTH = 16
MAX_FILES = 1_000_000
Parse = Callable[[str, str], list[Statement]]


class ConfigFiles:
    """`parse` takes a text and its file's name, and raises BadSyntax."""

    def __init__(self, main: Path, parse: Parse, plan: ImportPlan) -> None:
        self._main, self._parse, self._plan = main, parse, plan
        self._directories: list[Path] = []
        self._count = 0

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

    def _expand(self, statements: list[Statement], chain: tuple[Path, ...]) -> Iterator[Statement]:
        for statement in statements:
            if statement.keyword == "directory" and len(statement.words) == 2:
                self._directories.append(self._main.parent / statement.words[1])
            if statement.keyword == "include" and len(statement.words) == 2:
                for path in self._find(statement):
                    yield from self._read(path, chain)
            else:
                yield statement._replace(block=statement.block and list(self._expand(statement.block, chain)))

    def _find(self, include: Statement) -> list[Path]:
        """The files may have been copied from another machine, so the end of a path counts if the whole does not."""
        pattern = Path(include.words[1])
        folders = [*self._directories, Path(include.file).parent, self._main.parent]
        tries = [(folder, str(pattern)) for folder in folders]
        if pattern.is_absolute():
            tails = range(1, len(pattern.parts) - _is_pattern(pattern.name))
            tries += [(self._main.parent, str(Path(*pattern.parts[start:]))) for start in tails]
        for folder, name in tries:
            if found := sorted(folder / match for match in glob.glob(name, root_dir=folder)):
                return [path for path in found if path.is_file()]
        self._plan.note(include, f"left out: include {pattern}: no file matches")
        return []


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
