"""`secondaryd release`."""

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.cli.versions import SERIAL, shown_name, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import AcceptVersion, ReleaseZone
from secondaryd.report import changes
from secondaryd.report.readable import printable
from secondaryd.wire.serial import is_newer


@click.command("release", short_help="End a hold, or accept the version that was kept back.")
@zone_parameter
@click.option("--serial", type=SERIAL, metavar="SERIAL", help="Accept only this version, and end no hold.")
@finds_daemon
def command(daemon: ControlClient, zone: bytes, serial: int | None) -> None:
    """End the hold on ZONE, and take what its primaries or its file have now.

    If it is not held, accept the version that max_shrink kept back. Right after a hold that takes --serial, so that a
    command which is repeated accepts nothing unawares.
    """
    is_rolled_back = daemon.status(zone).zones[0].held == "rollback"
    undone = changes.undone_serial(daemon.history(zone)) if is_rolled_back else None
    with waiting(f"{shown_name(zone)}: releasing"):
        was_held = serial is None and daemon.call(ReleaseZone(zone))
        if serial is not None:
            daemon.call(AcceptVersion(zone, serial))
    status = daemon.status(zone).zones[0]
    click.echo(f"{shown_name(zone)}: {'released' if was_held else 'accepted'}; serial {status.serial} is served")
    if status.error or status.state != "current":
        click.echo(printable(f"{shown_name(zone)}: {status.error or 'its primaries are still being asked'}"), err=True)
    elif undone is not None and status.serial is not None and not is_newer(status.serial, undone):
        click.echo(
            f"{shown_name(zone)}: warning: secondaries that have serial {undone}, which was rolled back, will keep it; "
            "give the mended zone a higher serial",
            err=True,
        )
