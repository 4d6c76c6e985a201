"""`secondaryd release`."""

import click

from secondaryd.cli import followers
from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.cli.versions import SERIAL, shown_name, zone_argument, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import AcceptVersion, ReleaseZone
from secondaryd.report import changes
from secondaryd.report.readable import printable
from secondaryd.wire.serial import is_newer


@click.command("release", short_help="End a hold, or accept the version that was kept back.")
@zone_parameter
@click.option("--serial", type=SERIAL, metavar="SERIAL", help="Accept only this version, and end no hold.")
@click.option("--followers", "is_forced", is_flag=True, help="End a rollback that only the followers still know of.")
@followers.spreading_options
@finds_daemon
def command(
    daemon: ControlClient, zone: bytes, serial: int | None, is_forced: bool, local: bool, wait: bool, timeout: float
) -> None:
    """End the hold on ZONE, here and on every follower, and take what its primaries or its file have now.

    If it is not held, accept the version that max_shrink kept back. Right after a hold that takes --serial, so that a
    command which is repeated accepts nothing unawares.
    """
    followers.require_one_of(local=local, wait=wait)
    if is_forced and (local or serial is not None):
        raise click.UsageError("--followers goes with neither --local nor --serial")
    before = daemon.status(zone).zones[0]
    undone = changes.undone_serial(daemon.history(zone)) if before.held == "rollback" else None
    with waiting(f"{shown_name(zone)}: releasing"):
        was_held = serial is None and daemon.call(ReleaseZone(zone, local, is_forced))
        if serial is not None:
            daemon.call(AcceptVersion(zone, serial))
    status = daemon.status(zone).zones[0]
    click.echo(f"{shown_name(zone)}: {'released' if was_held else 'accepted'}; serial {status.serial} is served")
    if status.error or status.state != "current":
        click.echo(printable(f"{shown_name(zone)}: {status.error or 'its primaries are still being asked'}"), err=True)
    elif undone is not None and status.serial is not None and not is_newer(status.serial, undone):
        if status.serial == undone:
            click.echo(
                f"{shown_name(zone)}: warning: that is the serial that was rolled back. If the zone is not mended yet, "
                f"run: secondaryd rollback {zone_argument(zone)} --to {before.serial}{' --local' * local}",
                err=True,
            )
        click.echo(
            f"{shown_name(zone)}: warning: secondaries that have serial {undone}, which was rolled back, will keep it; "
            "give the mended zone a higher serial",
            err=True,
        )
    if wait and was_held:
        _wait(daemon, zone, timeout)


def _wait(daemon: ControlClient, zone: bytes, timeout: float) -> None:
    status = followers.wait_for_followers(daemon, zone, timeout)
    shown = followers.followed_line(status)
    if left := [one.address for one in followers.yet_to_follow(status)]:
        name = zone_argument(zone)
        shown.append(f"These secondaries have not shown that they have our serial {status.serial}: {', '.join(left)}")
        shown += followers.silent_line(status)
        shown += followers.commands_to_run(name, f"secondaryd release {name}")
    for line in shown:
        click.echo(line)
    if left:
        raise click.exceptions.Exit(1)
