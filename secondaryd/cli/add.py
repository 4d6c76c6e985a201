"""`secondaryd add`."""

import base64
import shlex
from pathlib import Path
from typing import Any, NamedTuple

import click

from secondaryd.cli.options import FILE, ZONE, finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import AddZone, AddZones, NewKey, ZoneTerms, is_short_text
from secondaryd.errors import SecondarydError, reason
from secondaryd.report.readable import plural, short_name
from secondaryd.textfile import read_text
from secondaryd.wire.text import name_from_text, name_to_text

_LINE_OPTIONS = "--primary", "--template", "--key-file", "--owner"


class _Given(NamedTuple):
    """What the options say of a zone."""

    primaries: tuple[str, ...]
    template: str | None
    key_file: Path | None
    owner: str | None

    def terms(self) -> ZoneTerms:
        """Raises ValueError."""
        if not (self.primaries or self.template):
            raise ValueError("give --primary, --template or both")
        key = _key_in(self.key_file) if self.key_file else None
        return ZoneTerms(primaries=self.primaries, template=self.template, owner=self.owner, key=key)


def _check_text(_: click.Context, option: click.Parameter, value: tuple[str, ...] | str | None) -> object:
    texts = [value] if isinstance(value, str) else value or ()
    if len(texts) > 100 or not all(map(is_short_text, texts)):
        raise click.BadParameter("it is empty, too long or not printable", param=option)
    return value


@click.command("add", short_help="Follow one more zone, without editing the configuration.")
@click.argument("zone", type=ZONE, required=False)
@click.option(
    "--primary",
    "primaries",
    metavar="ADDRESS",
    multiple=True,
    callback=_check_text,
    help="An address, a host name, or a name in [remotes]. May be repeated.",
)
@click.option("--template", metavar="NAME", callback=_check_text, help="The template that gives its other settings.")
@click.option("--key-file", type=FILE, help="A file from tsig-keygen, with a key for this zone's primaries alone.")
@click.option("--owner", metavar="TEXT", callback=_check_text, help="Whose it is. With another owner it starts afresh.")
@click.option("--replace", is_flag=True, help="Change the settings of a zone that was added, with no gap.")
@click.option("--from-file", type=FILE, help="Add many zones in one commit: on each line a name, and its own options.")
@finds_daemon
def command(daemon: ControlClient, zone: bytes | None, replace: bool, from_file: Path | None, **options: Any) -> None:
    """Add ZONE as a secondary zone. It stays across reloads and restarts, until `secondaryd remove`.

    This returns before the first transfer. `secondaryd refresh ZONE` waits for that.
    """
    given = _Given(**options)
    if from_file and zone is None:
        listed = _zones_in(from_file, given)
        done = daemon.call(AddZones(listed, replace))
        counts = f"{done.added:,} added, {done.replaced:,} replaced, {done.unchanged:,} already added"
        click.echo(f"{plural(len(listed), 'zone')}: {counts}")
        return
    if from_file or zone is None:
        raise click.UsageError("give ZONE or --from-file, not both" if from_file else "give ZONE or --from-file")
    if not (given.primaries or given.template):
        raise click.UsageError("give --primary, --template or both")
    name = name_to_text(zone)
    if replace or given.key_file or given.owner:
        try:
            done = daemon.call(AddZones({name: given.terms()}, replace))
        except ValueError as error:
            raise SecondarydError(error) from None
        outcome = "added" if done.added else "replaced" if done.replaced else "already added"
    else:  # Every release knows this command.
        outcome = "added" if daemon.call(AddZone(zone, given.primaries, given.template)) else "already added"
    click.echo(f"{short_name(name)}: {outcome}")


def _key_in(path: Path) -> NewKey:
    """Raises ValueError."""
    from secondaryd.config.keys import DEFAULT_ALGORITHM, only_key_name, read_key_file

    try:
        name = only_key_name(path)
        algorithm, secret = read_key_file(path, name_from_text(name).lower())
    except (OSError, ValueError) as error:
        raise ValueError(f"{path}: {reason(error)}") from None
    return NewKey(name, base64.b64encode(secret).decode(), algorithm or DEFAULT_ALGORITHM)


def _zones_in(path: Path, usual: _Given) -> dict[str, ZoneTerms]:
    """Raises SecondarydError."""
    try:
        lines = read_text(path).splitlines()
    except OSError as error:
        raise SecondarydError(f"cannot read {path}: {reason(error)}") from None
    found: dict[str, ZoneTerms] = {}
    for number, line in enumerate(lines, 1):
        try:
            is_plain = not any(mark in line for mark in "#'\"\\")
            if words := line.split() if is_plain else shlex.split(line, comments=True):
                name = name_to_text(name_from_text(words[0]).lower())
                if name in found:
                    raise ValueError(f"{name} is listed twice")
                found[name] = _with_own_options(usual, words[1:], path.parent).terms()
        except ValueError as error:
            raise SecondarydError(f"{path}:{number}: {error}") from None
    return found


def _with_own_options(usual: _Given, words: list[str], folder: Path) -> _Given:
    """Raises ValueError."""
    values: dict[str, list[str]] = {option: [] for option in _LINE_OPTIONS}
    rest = iter(words)
    for word in rest:
        option, has_value, value = word.partition("=")
        if option not in values:
            raise ValueError(f"after the zone's name come only {', '.join(_LINE_OPTIONS)}")
        if values[option] and option != "--primary":
            raise ValueError(f"{option} may be given only once")
        values[option].append(value if has_value else next(rest, ""))
        if not values[option][-1]:
            raise ValueError(f"{option} needs a value")
    primaries, templates, key_files, owners = values.values()
    return _Given(
        tuple(primaries) or usual.primaries,
        templates[0] if templates else usual.template,
        folder / key_files[0] if key_files else usual.key_file,
        owners[0] if owners else usual.owner,
    )
