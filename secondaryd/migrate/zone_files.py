"""The file of a primary zone, and what in it we would read differently from the other server."""

import re
from contextlib import suppress
from pathlib import Path

from secondaryd.config.braces import Statement
from secondaryd.migrate.files import installed_or_copied
from secondaryd.migrate.plan import ImportPlan, Settings
from secondaryd.textfile import open_text

_UNQUOTED = re.compile(r'(?:[^";\\]|\\.)*')


def primary_zone(
    plan: ImportPlan, where: Statement, main: Path, path: Path, *, include_dir: Path | None, ttl_is_an_hour: bool
) -> Settings:
    """`main` is the other server's configuration. The last two arguments say how that server reads zone files."""
    found = next(iter(installed_or_copied(plan, where, main, path)), path)
    settings: Settings = {"file": found}
    directives, has_unicode = _scan(found)
    if "$INCLUDE" in directives and include_dir:
        settings["include_dir"] = _moved(include_dir, path, found)
    if ttl_is_an_hour and "$TTL" not in directives and found.is_file():
        plan.note(where, "the zone file has no $TTL: a record without a TTL had 1h, and now has that of the one before")
    if has_unicode:
        plan.note(where, "the zone file is not ASCII: a host name in Unicode was served as UTF-8, and now gets xn--")
    return settings


def _scan(path: Path) -> tuple[set[str], bool]:
    """Its directives, and whether it has more than ASCII before any quote or comment in a line."""
    directives, has_unicode = set(), False
    if path.is_file():
        with suppress(OSError), open_text(path) as file:
            for line in file:
                if line.startswith("$"):
                    directives.add(line.split()[0].upper())
                if not line.isascii() and (start := _UNQUOTED.match(line)):
                    has_unicode = has_unicode or not start[0].isascii()
    return directives, has_unicode


def _moved(folder: Path, named: Path, found: Path) -> Path:
    """Where a folder is in a copy, if the file within it was found in one."""
    if found != named and named.is_relative_to(folder):
        return found.parents[min(len(named.relative_to(folder).parts), len(found.parents)) - 1]
    return folder
