"""Find the configuration, and through it the daemon, even if the file has been broken since the daemon read it."""

import os
import re
import tomllib
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from secondaryd.config import environment
from secondaryd.control.client import ControlClient
from secondaryd.errors import SecondarydError, reason
from secondaryd.textfile import read_text

USUAL_CONFIGS = Path("config.toml"), Path("/etc/secondaryd/config.toml")
CONFIG_HELP = f"The configuration. Default: $SECONDARYD_CONFIG, ./{USUAL_CONFIGS[0]} or {USUAL_CONFIGS[1]}."
DEFAULT_STATE_DIR = Path("state")
_TABLE_OR_SETTING = re.compile(r"^[ \t]*(?:\[+([^\],\n]*)\]|[^#\n]*state_dir.*|env\b.*)", re.MULTILINE)
_INCLUDE = re.compile(r"""^[ \t]*include[ \t]*=[ \t]*(?:\[(?:#.*|"[^"]*"|'[^']*'|[\s,{}=]|env)*+\]|.*)""", re.MULTILINE)
_ANY_HEADING = re.compile(r"^[ \t]*\[", re.MULTILINE)
_OUR_HEADING = re.compile(r"^[ \t]*\[+[ \t]*(?:server|zones|resolver|remotes)\b", re.MULTILINE)
_OUR_KEY = re.compile(r"^[ \t]*(?:server|zones|resolver|remotes|include)\b", re.MULTILINE)


def usual_config() -> Path | None:
    if named := os.environ.get("SECONDARYD_CONFIG"):
        return Path(named)
    return next(filter(os.path.exists, USUAL_CONFIGS), None)


def default_config() -> Path:
    return usual_config() or USUAL_CONFIGS[0]


def needed_config(given: Path | None) -> Path:
    """The configuration's path, for commands that need one. Raises SecondarydError."""
    if found := given or usual_config():
        return found
    raise SecondarydError(
        f"there is no ./{USUAL_CONFIGS[0]} or {USUAL_CONFIGS[1]}; give --config FILE, "
        "or do without: secondaryd run --zone NAME --primary ADDRESS"
    )


def state_dir_of(config: Path) -> Path:
    """Reads only the one setting, which is also quick when the file has 100,000 zones."""
    try:
        text = read_text(config)
    except OSError as error:
        raise SecondarydError(f"{config}: {reason(error)}") from None
    settings = map(_state_dir_setting, _with_included(text, config.parent, {os.path.realpath(config)}))
    try:
        return config.absolute().parent / next(filter(None, settings), DEFAULT_STATE_DIR)
    except ValueError as error:
        raise SecondarydError(f"{config}: cannot tell the state folder: {error}; set it, or give --state-dir") from None


def _with_included(text: str, folder: Path, seen: set[str]) -> Iterator[str]:
    """The text, then that of each included file that can be read. Raises Unset at the end, if that hid any."""
    texts = deque([text])
    missed: list[environment.Unset] = []
    while texts:
        yield (text := texts.popleft())
        for path in _included(text, folder, missed):
            if os.path.isfile(path) and (real := os.path.realpath(path)) not in seen:
                seen.add(real)
                with suppress(OSError):
                    texts.append(read_text(path))
    if missed:
        raise missed[0]


def _included(text: str, folder: Path, missed: list[environment.Unset]) -> Iterator[Path]:
    if line := _INCLUDE.search(text):
        from secondaryd.config.includes import matching_files

        with suppress(tomllib.TOMLDecodeError):
            patterns = tomllib.loads(line[0])["include"]
            for pattern in patterns if isinstance(patterns, list) else [patterns]:
                try:
                    yield from matching_files(folder, pattern)
                except environment.Unset as error:
                    missed.append(error)
                except (OSError, ValueError):
                    continue


def config_using(state_dir: Path) -> Path | None:
    """The configuration whose state is in that folder: one in a usual place, in this folder or beside the state."""
    usual = [*filter(None, [usual_config()]), *USUAL_CONFIGS]
    nearby = [path for folder in (Path(), state_dir.parent) for path in sorted(folder.glob("*.toml"))]
    for path in filter(os.path.isfile, usual + nearby):
        with suppress(SecondarydError, OSError):
            if same_path(state_dir_of(path), state_dir) and (path in usual or _looks_like_ours(read_text(path))):
                return path
    return None


def _looks_like_ours(text: str) -> bool:
    """A key counts only above the first table, because other programs' tables have an `include` too."""
    return bool(_OUR_HEADING.search(text) or _OUR_KEY.search(_ANY_HEADING.split(text, maxsplit=1)[0]))


def same_path(first: Path, second: Path) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)


def _state_dir_setting(text: str) -> str | None:
    table = ""
    for line in _TABLE_OR_SETTING.finditer(text):
        if line[1] is not None:
            table = f"[{line[1]}]\n"
            continue
        with suppress(tomllib.TOMLDecodeError, KeyError, TypeError):
            found = tomllib.loads(table + line[0].rstrip())["server"]["state_dir"]
            return os.path.expanduser(str(environment.resolved(found)).strip())
    return None


class DaemonClient(ControlClient):
    """A client of the daemon that --config or --state-dir names. The configuration is read at the first call."""

    def __init__(self, config_path: Path | None, state_dir: Path | None, patience: float = 30) -> None:
        super().__init__(state_dir or DEFAULT_STATE_DIR, patience)
        if config_path and state_dir and not same_path(configured := state_dir_of(config_path), state_dir):
            raise SecondarydError(f"the state folder of {config_path} is {configured}; give --config or --state-dir")
        self.config_path = config_path
        self._config_to_read = None if state_dir else config_path or usual_config()

    @property
    def is_remote(self) -> bool:
        return False

    @property
    def state_dir(self) -> Path:
        if self._config_to_read:
            self._state_dir, self._config_to_read = state_dir_of(self._config_to_read), None
        return self._state_dir
