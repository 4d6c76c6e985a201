"""From another server's configuration file to ours."""

import re
from collections.abc import Sequence
from pathlib import Path

from secondaryd.errors import SecondarydError, reason
from secondaryd.migrate import bind, knot, nsd
from secondaryd.migrate.plan import ImportPlan
from secondaryd.textfile import read_text

_SYNTAX_PATTERNS = {
    "knot": r"^\s*(?:(?:-\s+(?:id|domain|target)|listen|rundir)\s*:|(?:system|interfaces|remotes|zones)\s*\{)",
    "bind": r'^[^#\n]*\}\s*;|^\s*include\s+"',
    "nsd": r"^\s*(?:name|ip-address|zonesdir|zonefile|server-count):",
}


def convert(path: Path, server: str | None = None, views: Sequence[str] = ()) -> ImportPlan:
    """`server` is "bind", "nsd" or "knot", or is told from the file. Raises SecondarydError."""
    plan, server = ImportPlan(), server or _recognise(path)
    if server == "bind":
        bind.convert(path, plan, views)
    elif views:
        raise SecondarydError("only BIND has views")
    else:
        (nsd if server == "nsd" else knot).convert(path, plan)
    return plan


def _recognise(path: Path) -> str:
    try:
        text = read_text(path)
    except OSError as error:
        raise SecondarydError(f"{path}: {reason(error)}") from None
    by_content = [server for server, pattern in _SYNTAX_PATTERNS.items() if re.search(pattern, text, re.MULTILINE)]
    by_name = [server for server in _SYNTAX_PATTERNS if server in path.name.lower().replace("named", "bind")]
    if not (found := by_content or by_name):
        raise SecondarydError(f"{path}: cannot tell whose configuration this is; say with --from bind, nsd or knot")
    return found[0]
