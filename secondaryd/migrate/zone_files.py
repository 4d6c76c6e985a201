"""The file of a primary zone, and what in it we would read differently from the other server."""

import re
from contextlib import suppress
from pathlib import Path

from secondaryd.config.braces import Statement
from secondaryd.content.masterfile import windows
from secondaryd.migrate.files import installed_or_copied
from secondaryd.migrate.plan import ImportPlan, Settings
from secondaryd.textfile import open_text

_UNQUOTED = re.compile(r'(?:[^";\\]|\\.)*')


def primary_zone(
    plan: ImportPlan, where: Statement, main: Path, *paths: Path, include_dir: Path | None, fixed_ttl: str | None
) -> Settings:
    """`main` is the other server's configuration, and `paths` are where its versions would look for the file.

    The last two arguments say how that server reads zone files.
    """
    existing = ((path, found) for path in paths for found in installed_or_copied(plan, where, main, path))
    path, found = next(existing, (paths[-1], paths[-1]))
    settings: Settings = {"file": found}
    directives, has_unicode, is_from_windows = _scan(found)
    if "$INCLUDE" in directives and include_dir:
        settings["include_dir"] = _moved(include_dir, path, found)
    if is_from_windows:
        plan.note(where, "the zone file is from Windows DNS: its default TTL and escapes are now read as Windows does")
        return settings
    if fixed_ttl and "$TTL" not in directives and found.is_file():
        change = f"a record without a TTL had {fixed_ttl}, and now has that of the one before"
        plan.note(where, f"the zone file has no $TTL: {change}")
    if has_unicode:
        plan.note(where, "the zone file is not ASCII: a host name in Unicode was served as UTF-8, and now gets xn--")
    return settings


def _scan(path: Path) -> tuple[set[str], bool, bool]:
    """Its directives, whether it has more than ASCII before any quote or comment, and whether Windows wrote it."""
    directives = set()
    has_unicode = is_from_windows = False
    if path.is_file():
        with suppress(OSError), open_text(path) as file:
            is_from_windows = windows.is_export(file.read(1 << 16))
            file.seek(0)
            for line in file:
                if line.startswith("$"):
                    directives.add(line.split()[0].upper())
                if not line.isascii() and (start := _UNQUOTED.match(line)):
                    has_unicode = has_unicode or not start[0].isascii()
    return directives, has_unicode, is_from_windows


def _moved(folder: Path, named: Path, found: Path) -> Path:
    """Where a folder is in a copy, if the file within it was found in one."""
    if found != named and named.is_relative_to(folder):
        return found.parents[min(len(named.relative_to(folder).parts), len(found.parents)) - 1]
    return folder
