"""`secondaryd rollback`."""

from functools import partial

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import table, waiting
from secondaryd.cli.versions import SERIAL, expiry_note, shown_name, signatures_option, zone_argument, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import RollBackZone, UndoReset
from secondaryd.errors import SecondarydError
from secondaryd.report import changes
from secondaryd.report.readable import span
from secondaryd.status import RolledBack

PREVIEW_LINES = 40


@click.command("rollback", short_help="Serve an earlier version of a zone again, and hold the zone.")
@zone_parameter
@click.option("--to", "serial", type=SERIAL, metavar="SERIAL", help="Not the version before the last change, but this.")
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@signatures_option
@finds_daemon
def command(daemon: ControlClient, zone: bytes, serial: int | None, dry_run: bool, signatures: bool) -> None:
    """Serve an earlier version of ZONE again, exactly as it was, flush the caches, and hold the zone.

    Mend the zone on the primary, and then run `secondaryd release`.
    """
    reset_serial = daemon.status(zone).zones[0].reset_serial
    if reset_serial is not None and serial in (None, reset_serial):
        daemon.call(UndoReset(zone, dry_run))
        verb = "would be" if dry_run else "is"
        click.echo(
            f"{shown_name(zone)}: serial {reset_serial}, from before its catalog reset it, {verb} served and held"
        )
        return
    versions = daemon.history(zone)
    served = changes.served_index(versions)
    if serial == versions[served].serial and all(version.serial != serial for version in versions[:served]):
        raise SecondarydError(f"serial {serial} is being served already; `secondaryd hold` keeps it so")
    target = (
        changes.before_last_change(versions) if serial is None else changes.index_of(versions, serial, range(served))
    )
    first_step = versions[target + 1].step
    assert first_step is not None
    with waiting(f"{shown_name(zone)}: rolling back"):
        done = daemon.call(RollBackZone(zone, first_step, dry_run=dry_run))
        # The records are fetched afterwards, so that they delay nothing, and include what came in meanwhile.
        if dry_run:
            found = changes.between(versions, served, target, partial(daemon.journal_step, zone))
        else:
            found = _undone(daemon, zone, versions[served].step or 0)
    shown = list(changes.lines(found, signatures=signatures, most=None if dry_run else PREVIEW_LINES))
    if dry_run:
        shown.append(f"{shown_name(zone)}: would go back from serial {done.was} to {done.serial}; nothing has changed")
        if done.expires_in is not None:
            shown.append(f"It would be held, and expire in {span(done.expires_in)} unless a primary has that serial")
    else:
        status = daemon.status(zone).zones[0]
        shown.append(
            f"{shown_name(zone)}: rolled back from serial {done.was} to {done.serial}, and held{expiry_note(status)}"
        )
        source = "the file" if status.file else "the zone on the primary"
        shown.append(f"Mend {source}, then run: secondaryd release {zone_argument(zone)}")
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
    name = zone_argument(zone)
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
