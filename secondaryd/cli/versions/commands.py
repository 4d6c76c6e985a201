"""`secondaryd history`, `diff`, `hold`, `release`, `rollback` and `purge`."""

import shlex
from functools import partial

import click
import msgspec

from secondaryd.cli.options import ZONE, as_argument, finds_daemon
from secondaryd.cli.terminal import table, waiting
from secondaryd.control import changes
from secondaryd.control.client import ControlClient
from secondaryd.control.readable import moment, plural, printable, short_name, span
from secondaryd.errors import SecondarydError
from secondaryd.status import RolledBack, VersionInfo, ZoneStatus
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import name_to_text

PREVIEW_LINES = 40
_SERIAL = click.IntRange(0, 0xFFFFFFFF)
_zone = click.argument("zone", type=ZONE)
_signatures = click.option("--signatures", is_flag=True, help="Show RRSIG records too, not only their number.")


@click.command(short_help="List the versions of a zone that the journal holds.")
@_zone
@click.option("--json", "as_json", is_flag=True, help="Print them as JSON.")
@finds_daemon
def history(daemon: ControlClient, zone: bytes, as_json: bool) -> None:
    """List ZONE's versions, the oldest first. The counts of records added and removed leave out the SOA."""
    versions = daemon.history(zone)
    if as_json:
        public = [{key: value for key, value in msgspec.to_builtins(one).items() if key != "step"} for one in versions]
        click.echo(msgspec.json.format(msgspec.json.encode(public)))
    else:
        click.echo("\n".join(table([("SERIAL", "TIME", "ADDED", "REMOVED", "SOURCE", ""), *map(_row, versions)])))


def _row(version: VersionInfo) -> tuple[str, ...]:
    when = moment(version.time) if version.time else "-"
    added, removed = ("-" if count is None else f"{count:,}" for count in (version.added, version.removed))
    return str(version.serial), when, added, removed, version.source or "-", version.state.replace("earlier", "")


@click.command(short_help="Show the records that differ between two versions of a zone.")
@_zone
@click.argument("start", metavar="[FROM", type=_SERIAL, required=False)
@click.argument("end", metavar="[TO]]", type=_SERIAL, required=False)
@_signatures
@finds_daemon
def diff(daemon: ControlClient, zone: bytes, start: int | None, end: int | None, signatures: bool) -> None:
    """Show the records that differ between the serials FROM and TO of ZONE.

    TO is the served version unless given. Without FROM, show the version that is waiting, or else the last change.
    """
    versions = daemon.history(zone)
    everything, served = range(len(versions)), changes.served_index(versions)
    if start is None:
        first, last = len(versions) - 2, len(versions) - 1
        if first < 0:
            raise SecondarydError(f"the journal has no version before serial {versions[0].serial}")
    else:
        last = served if end is None else changes.index_of(versions, end, everything)
        others = [index for index in everything if index != last]
        is_same = start == versions[last].serial and all(versions[index].serial != start for index in others)
        first = last if is_same else changes.index_of(versions, start, others)
    found = changes.between(versions, first, last, partial(daemon.journal_step, zone))
    note = ", which is waiting" * (versions[last].state == "waiting")
    click.echo(f"; {_name(zone)}: from serial {versions[first].serial} to {versions[last].serial}{note}")
    for line in changes.lines(found, signatures=signatures):
        click.echo(line)


@click.command(short_help="Take no new versions of a zone until it is released.")
@_zone
@finds_daemon
def hold(daemon: ControlClient, zone: bytes) -> None:
    """Keep serving ZONE's present version until `secondaryd release`. The hold lasts across reloads and restarts.

    Once its primaries have a newer serial they no longer renew it, so it expires on time.
    """
    is_new = daemon.hold(zone)
    status = daemon.status(zone).zones[0]
    click.echo(f"{_name(zone)}: {'held' if is_new else 'already held'} at serial {status.serial}{_expiry(status)}")


@click.command(short_help="End a hold, or accept the version that was kept back.")
@_zone
@click.option("--serial", type=_SERIAL, metavar="SERIAL", help="Accept only this version, and end no hold.")
@finds_daemon
def release(daemon: ControlClient, zone: bytes, serial: int | None) -> None:
    """End the hold on ZONE, and take what its primaries or its file have now.

    If it is not held, accept the version that max_shrink kept back. Right after a hold that takes --serial, so that a
    command which is repeated accepts nothing unawares.
    """
    is_rolled_back = daemon.status(zone).zones[0].held == "rollback"
    undone = changes.undone_serial(daemon.history(zone)) if is_rolled_back else None
    with waiting(f"{_name(zone)}: releasing"):
        was_held = serial is None and daemon.release(zone)
        if serial is not None:
            daemon.accept(zone, serial)
    status = daemon.status(zone).zones[0]
    click.echo(f"{_name(zone)}: {'released' if was_held else 'accepted'}; serial {status.serial} is served")
    if status.error or status.state != "current":
        click.echo(printable(f"{_name(zone)}: {status.error or 'its primaries are still being asked'}"), err=True)
    elif undone is not None and status.serial is not None and not is_newer(status.serial, undone):
        click.echo(
            f"{_name(zone)}: warning: secondaries that have serial {undone}, which was rolled back, will keep it; "
            "give the mended zone a higher serial",
            err=True,
        )


@click.command(short_help="Serve an earlier version of a zone again, and hold the zone.")
@_zone
@click.option(
    "--to", "serial", type=_SERIAL, metavar="SERIAL", help="Not the version before the last change, but this."
)
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@_signatures
@finds_daemon
def rollback(daemon: ControlClient, zone: bytes, serial: int | None, dry_run: bool, signatures: bool) -> None:
    """Serve an earlier version of ZONE again, exactly as it was, flush the caches, and hold the zone.

    Mend the zone on the primary, and then run `secondaryd release`.
    """
    versions = daemon.history(zone)
    served = changes.served_index(versions)
    if serial == versions[served].serial and all(version.serial != serial for version in versions[:served]):
        raise SecondarydError(f"serial {serial} is being served already; `secondaryd hold` keeps it so")
    target = (
        changes.before_last_change(versions) if serial is None else changes.index_of(versions, serial, range(served))
    )
    first_step = versions[target + 1].step
    assert first_step is not None
    with waiting(f"{_name(zone)}: rolling back"):
        done = daemon.rollback(zone, first_step, dry_run=dry_run)
        # The records are fetched afterwards, so that they delay nothing, and include what came in meanwhile.
        if dry_run:
            found = changes.between(versions, served, target, partial(daemon.journal_step, zone))
        else:
            found = _undone(daemon, zone, versions[served].step or 0)
    shown = list(changes.lines(found, signatures=signatures, most=None if dry_run else PREVIEW_LINES))
    if dry_run:
        shown.append(f"{_name(zone)}: would go back from serial {done.was} to {done.serial}; nothing has changed")
        if done.expires_in is not None:
            shown.append(f"It would be held, and expire in {span(done.expires_in)} unless a primary has that serial")
    else:
        status = daemon.status(zone).zones[0]
        shown.append(f"{_name(zone)}: rolled back from serial {done.was} to {done.serial}, and held{_expiry(status)}")
        source = "the file" if status.file else "the zone on the primary"
        shown.append(f"Mend {source}, then run: secondaryd release {_argument(zone)}")
    click.echo("\n".join(shown + _dnssec_warnings(found, done) + _advice_for_downstreams(zone, done)))


def _undone(daemon: ControlClient, zone: bytes, last_step_before: int) -> changes.RecordChanges:
    versions = daemon.history(zone)
    if (index := changes.rollback_after(versions, last_step_before)) is None:
        return changes.RecordChanges([], [])
    return changes.between(versions, index - 1, index, partial(daemon.journal_step, zone))


def _dnssec_warnings(found: changes.RecordChanges, done: RolledBack) -> list[str]:
    warnings, left = [], done.signatures_expire_in
    if left is not None and (done.expires_in is None or left < done.expires_in):
        warnings.append(f"Warning: signatures of serial {done.serial} expire in {span(left)}; release it before then")
    if changes.removes_entry_key(found):
        warnings.append(
            f"Warning: serial {done.serial} lacks a key-signing key of serial {done.was}; "
            "it fails validation if the parent's DS records name only that key"
        )
    return warnings


def _advice_for_downstreams(zone: bytes, done: RolledBack) -> list[str]:
    if not done.downstreams:
        return []
    name = _argument(zone)
    commands = [
        ("secondaryd", f"secondaryd rollback {name} --to {done.serial}  # and release it when you release this one"),
        ("BIND", f"rndc retransfer {name}"),
        ("Knot DNS", f"knotc zone-retransfer {name}"),
        ("NSD", f"nsd-control force_transfer {name}"),
    ]
    return [
        f"These secondaries keep serial {done.was}, since ours is not newer: {', '.join(done.downstreams)}",
        "On each of them, and on those behind them, run:",
        *table(commands, "  "),
    ]


@click.command(short_help="Delete the data that is kept of a removed zone.")
@_zone
@finds_daemon
def purge(daemon: ControlClient, zone: bytes) -> None:
    """Delete now what is kept of ZONE, which has left the configuration or its catalog. This cannot be undone."""
    purged = daemon.purge(zone)
    click.echo(f"{_name(zone)}: deleted serial {purged.serial}, {plural(purged.records, 'record')}")


def _name(zone: bytes) -> str:
    return short_name(name_to_text(zone))


def _argument(zone: bytes) -> str:
    return shlex.quote(as_argument(_name(zone)))


def _expiry(status: ZoneStatus) -> str:
    if status.state == "expired":
        return "; it has expired, and is not answered"
    if status.expires_in is None:
        return ""
    return f"; unless a primary still has that serial, it expires in {span(status.expires_in)}"
