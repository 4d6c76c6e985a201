"""From a file to a Config, or to all that is wrong with it."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from secondaryd.config.includes import ConfigSources
from secondaryd.config.keys import only_key_name
from secondaryd.config.problems import ConfigError, Problem, dotted
from secondaryd.config.schema import Config
from secondaryd.config.setting import Location, ParseState, Section, settings_of
from secondaryd.config.tables import Named, TableOf
from secondaryd.errors import reason
from secondaryd.textfile import read_text

__all__ = ["ConfigError", "load", "load_available", "load_text", "sections", "without_file"]

_OPTIONS = {"primaries": "--primary", "listen": "--listen", "state_dir": "--state-dir"}
_TABLE_OPTIONS = {"http": "--http", "keys": "--key-file", "remotes": "--primary"}


def load(path: Path, *, needs_zone_files: bool = False) -> Config:
    """Raises ConfigError. A missing zone file is an error only with `needs_zone_files`."""
    return load_text(_text_of(path), path, needs_zone_files=needs_zone_files)


def load_text(text: str, path: Path, *, needs_zone_files: bool = False) -> Config:
    """Parse `text` as if it were the file at `path`. Raises ConfigError."""
    sources = _sources(text, path)
    state = ParseState(path.absolute().parent, needs_zone_files, _headings())
    is_whole = sources.is_whole and not sources.unset
    config: Config = Location(state).read(TableOf(Config), sources.tables if is_whole else {})
    return _checked(config, path, sources, state)


def load_available(path: Path) -> tuple[Config, list[str]]:
    """For a command that may lack the daemon's environment: what can be read, and the variables that are not set.

    Whatever needs one of those is left out. Raises ConfigError, but only if none is missing.
    """
    sources = _sources(_text_of(path), path)
    state = ParseState(path.absolute().parent, False, _headings())
    config: Config = Location(state).read(TableOf(Config), sources.tables if sources.is_whole else {})
    if unset := list(sources.unset | state.unset):
        return config, unset
    return _checked(config, path, sources, state), []


def _text_of(path: Path) -> str:
    try:
        return read_text(path)
    except OSError as error:
        raise ConfigError([Problem(str(path), None, f"cannot read the configuration: {reason(error)}")]) from None


def _sources(text: str, path: Path) -> ConfigSources:
    named = [name for name, one in settings_of(Config).items() if isinstance(one.kind, Named)]
    return ConfigSources(path, text, named)


def _checked(config: Config, path: Path, sources: ConfigSources, state: ParseState) -> Config:
    for where, about, cause in dict.fromkeys(state.problems):
        sources.report(where, f"{dotted(about)}: {cause}" if about else cause)
    if problems := sources.problems():
        raise ConfigError(problems)
    holders = [sources.source_of(key_path).path.absolute() for key_path in state.secrets]
    return replace(config, path=path.absolute(), secret_files=tuple(dict.fromkeys([*holders, *state.secret_files])))


def without_file(
    zones: Sequence[str],
    primaries: Sequence[str],
    listen: Sequence[str],
    state_dir: Path,
    key_file: Path | None = None,
    http: Sequence[str] = (),
) -> Config:
    """The configuration for `run --zone`. Raises ConfigError."""
    server = {"state_dir": str(state_dir), **({"listen": list(listen)} if listen else {})}
    state = ParseState(Path.cwd())
    tables: dict[str, object] = {"server": server, "zones": {zone: {"primaries": list(primaries)} for zone in zones}}
    if http:
        tables["http"] = {"listen": list(http)}
    if key_file:
        try:
            key = only_key_name(key_file)
        except (OSError, ValueError) as error:
            cause = reason(error) if isinstance(error, OSError) else error
            raise ConfigError([Problem("--key-file", None, f"{key_file}: {cause}")]) from None
        tables["keys"] = {key: {"secret_file": str(key_file)}}
        tables["remotes"] = {primary: {"address": primary, "key": key} for primary in primaries}
    config: Config = Location(state).read(TableOf(Config), tables)
    if state.problems:
        raise ConfigError([Problem(_option(dotted(about)), None, cause) for _, about, cause in state.problems])
    return config


def _option(setting: str) -> str:
    return _TABLE_OPTIONS.get(setting.partition(".")[0]) or _OPTIONS.get(setting.rpartition(".")[2], "--zone")


def sections() -> Iterator[tuple[str, type[Section]]]:
    """Every table that a file can have, with its heading. [server] leads, though it is read after the keys."""
    for name, one in sorted(settings_of(Config).items(), key=lambda item: item[0] != "server"):
        yield from one.kind.sections(name)


def _headings() -> dict[str, list[str]]:
    headings: dict[str, list[str]] = {}
    for heading, cls in sections():
        for name in settings_of(cls):
            headings.setdefault(name, []).append(heading)
    return headings
