"""`secondaryd rollback`."""

from functools import partial

import click

from secondaryd.cli import followers
from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.cli.versions import SERIAL, expiry_note, shown_name, signatures_option, zone_argument, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import RollBackZone, UndoReset
from secondaryd.report import advice, changes
from secondaryd.report.readable import printable, span
from secondaryd.status import RolledBack, VersionInfo

PREVIEW_LINES = 40


@click.command("rollback", short_help="Serve an earlier version of a zone again, and hold the zone.")
@zone_parameter
@click.option("--to", "serial", type=SERIAL, metavar="SERIAL", help="Not the version before the last change, but this.")
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@signatures_option
@followers.spreading_options
@finds_daemon
def command(
    daemon: ControlClient,
    zone: bytes,
    serial: int | None,
    dry_run: bool,
    signatures: bool,
    local: bool,
    wait: bool,
    timeout: float,
) -> None:
    """Serve an earlier version of ZONE again, exactly as it was, flush the caches, and hold the zone.

    Every server that follows this one does the same. Mend the zone on the primary, and then run `secondaryd release`.
    """
    followers.require_one_of(local=local, wait=wait)
    name = shown_name(zone)
    status = daemon.status(zone).zones[0]
    if status.reset_serial is not None and serial in (None, status.reset_serial):
        daemon.call(UndoReset(zone, dry_run))
        verb = "would be" if dry_run else "is"
        click.echo(f"{name}: serial {status.reset_serial}, from before its catalog reset it, {verb} served and held")
        if not dry_run:
            _say_next_steps(daemon, zone)
        return
    versions = daemon.history(zone)
    followed = daemon.status(zone).zones[0].rollback  # Asked last, so that no followed rollback is in `versions` unseen
    if followed and followed.via and serial in (None, followed.serial) and not local:
        click.echo(printable(f"{name}: {followed.by} has rolled it back to serial {followed.serial} already"))
        click.echo("To go further back, give a serial with --to")
        done = RolledBack(followed.serial, followed.undone_serial, [], spreads=True)
    else:
        done = _roll_back(daemon, zone, versions, serial, dry_run=dry_run, local=local, signatures=signatures)
    if done.spreads and not dry_run:
        status = followers.wait_for_followers(daemon, zone, timeout if wait else followers.GLANCE)
        unasked = {one.address for one in status.downstreams if one.has_followed is None}
        left = [one.address for one in followers.yet_to_follow(status)]
        unknown = [address for address in done.downstreams if address in unasked]
        done.downstreams = left + unknown
        shown = followers.followed_line(status) + _advice_for_downstreams(zone, done) + followers.silent_line(status)
        if unknown:
            shown.append(f"Those not in `notify` were not asked, and may follow by themselves: {', '.join(unknown)}")
    else:
        left = done.downstreams
        shown = _advice_for_downstreams(zone, done, is_certain=not done.spreads)
    for line in shown:
        click.echo(line)
    if not dry_run:
        _say_next_steps(daemon, zone)
    if wait and left and not dry_run:
        raise click.exceptions.Exit(1)


def _say_next_steps(daemon: ControlClient, zone: bytes) -> None:
    for step in map(str, advice.next_steps(daemon.status(zone).zones[0])):
        click.echo(printable(step[0].upper() + step[1:]))


def _roll_back(
    daemon: ControlClient,
    zone: bytes,
    versions: list[VersionInfo],
    serial: int | None,
    *,
    dry_run: bool,
    local: bool,
    signatures: bool,
) -> RolledBack:
    name = shown_name(zone)
    served = changes.served_index(versions)
    target = changes.rollback_target(versions, serial)
    first_step = versions[target + 1].step
    with waiting(f"{name}: rolling back"):
        done = daemon.call(RollBackZone(zone, first_step, dry_run=dry_run, local=local))
        # The records are fetched afterwards, so that they delay nothing, and include what came in meanwhile.
        if dry_run:
            found = changes.between(versions, served, target, partial(daemon.journal_step, zone))
        else:
            found = _undone(daemon, zone, versions[served].step or 0)
    shown = list(changes.lines(found, signatures=signatures, most=None if dry_run else PREVIEW_LINES))
    if dry_run:
        shown.append(f"{name}: would go back {changes.from_to(done.was, done.serial)}; nothing has changed")
        if done.expires_in is not None:
            shown.append(f"It would be held, and expire in {span(done.expires_in)} unless a primary has that serial")
    else:
        status = daemon.status(zone).zones[0]
        shown.append(f"{name}: rolled back {changes.from_to(done.was, done.serial)}, and held{expiry_note(status)}")
    if done.downstreams and not (done.spreads or local):
        shown.append(f"No follower is told, since the time that the primary gave serial {done.serial} has run out")
    click.echo("\n".join(shown + _dnssec_warnings(found, done)))
    return done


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


def _advice_for_downstreams(zone: bytes, done: RolledBack, *, is_certain: bool = True) -> list[str]:
    if not done.downstreams:
        return []
    name = zone_argument(zone)
    keep = "keep" if is_certain else "will, unless they follow it, keep"
    return [
        f"These secondaries {keep} serial {done.was}, since ours is not newer: {', '.join(done.downstreams)}",
        *followers.commands_to_run(name, advice.rollback_command(name, done.serial, local=not done.spreads)),
    ]
