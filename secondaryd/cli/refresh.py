"""`secondaryd refresh`."""

from contextlib import suppress
from functools import partial

import click

from secondaryd.cli.options import finds_daemon, zones_or_all
from secondaryd.cli.status import in_detail
from secondaryd.cli.terminal import waiting
from secondaryd.control.client import ControlClient, Refused
from secondaryd.control.commands import RefreshAll, RefreshZone
from secondaryd.errors import SecondarydError
from secondaryd.report import changes, wording
from secondaryd.report.health import is_served
from secondaryd.report.readable import plural, printable, short_name
from secondaryd.wire.text import name_to_text

DRIFT_LINES = 40

no_wait_option = click.option("--no-wait", is_flag=True, help="Start it and return at once.")


@click.command("refresh", short_help="Ask a zone's primaries now, and transfer it if it changed.")
@zones_or_all
@no_wait_option
@finds_daemon
def command(daemon: ControlClient, zones: tuple[bytes, ...], no_wait: bool) -> None:
    """Ask each ZONE's primaries now, and transfer it if it changed. Exits 1, saying why, if that fails."""
    if zones:
        refresh_each(daemon, zones, full=False, wait=not no_wait)
    else:
        _all(daemon, wait=not no_wait)


def _all(daemon: ControlClient, *, wait: bool) -> None:
    with waiting("asking the primaries of all zones"):
        summary = daemon.call(RefreshAll(wait=wait))
    for name, error in summary.errors.items():
        click.echo(printable(f"{short_name(name)}: {error}"), err=True)
    outcome = f"{summary.changed:,} changed, {len(summary.errors):,} failed" if wait else "refresh started"
    click.echo(f"{plural(summary.zones, 'secondary zone')}: {outcome}")
    if summary.errors:
        raise click.exceptions.Exit(1)


def refresh_each(daemon: ControlClient, zones: tuple[bytes, ...], *, full: bool, wait: bool) -> None:
    succeeded = 0
    for zone in zones:
        try:
            succeeded += _one(daemon, zone, full=full, wait=wait)
        except Refused as error:
            click.echo(printable(str(error)), err=True)
    if succeeded < len(zones):
        raise click.exceptions.Exit(1)


def _one(daemon: ControlClient, zone: bytes, *, full: bool, wait: bool) -> bool:
    name = short_name(name_to_text(zone))
    before = daemon.status(zone).zones[0].serial
    last_step = _last_step(daemon, zone) if full else None
    with waiting(f"{name}: asking its primaries", lambda: _progress(daemon, zone)):
        after = daemon.call(RefreshZone(zone, full=full, wait=wait))
    if not wait:
        click.echo(f"{name}: {'transfer' if full else 'refresh'} started")
    elif after.error or not is_served(after):
        click.echo("\n".join(in_detail(after)), err=True)
        return False
    elif full or after.serial != before:
        origin = "" if before in (None, after.serial) else f"{before} -> "
        source = (None if full else _source(daemon, zone)) or after.last_success
        how = ", ".join(filter(None, [source, plural(after.records, "record")]))
        click.echo(printable(f"{name}: serial {origin}{after.serial}, {how}"))
        if full and after.serial == before:
            _show_drift(daemon, zone, last_step)
    else:
        click.echo(f"{name}: serial {after.serial} is up to date")
    return True


def _last_step(daemon: ControlClient, zone: bytes) -> int | None:
    with suppress(Refused):
        return next((one.step for one in daemon.history(zone) if one.state == "served"), None)
    return None


def _show_drift(daemon: ControlClient, zone: bytes, step_before: int | None) -> None:
    """A transfer that brings the same serial adds a step to the journal only if the content differs."""
    if _last_step(daemon, zone) in (None, step_before):
        return
    versions = daemon.history(zone)
    served = changes.served_index(versions)
    found = changes.between(versions, served - 1, served, partial(daemon.journal_step, zone))
    click.echo("Our copy differed under the same serial. Other software downstream keeps it until it is retransferred:")
    click.echo("\n".join(changes.lines(found, most=DRIFT_LINES)))


def _source(daemon: ControlClient, zone: bytes) -> str | None:
    """If a transfer was already under way, the last success is only the SOA check that our command added to it."""
    with suppress(Refused):  # The first release keeps no history.
        return next((one.source for one in daemon.history(zone) if one.state == "served"), None)
    return None


def _progress(daemon: ControlClient, zone: bytes) -> str:
    with suppress(SecondarydError):
        if transfer := ControlClient(daemon.state_dir, patience=1).status(zone).zones[0].transfer:
            return wording.progress(transfer)
    return ""
