"""`secondaryd hold`."""

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.versions import expiry_note, shown_name, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import HoldZone


@click.command("hold", short_help="Take no new versions of a zone until it is released.")
@zone_parameter
@finds_daemon
def command(daemon: ControlClient, zone: bytes) -> None:
    """Keep serving ZONE's present version until `secondaryd release`. The hold lasts across reloads and restarts.

    Once its primaries have a newer serial they no longer renew it, so it expires on time.
    """
    is_new = daemon.call(HoldZone(zone))
    status = daemon.status(zone).zones[0]
    click.echo(
        f"{shown_name(zone)}: {'held' if is_new else 'already held'} at serial {status.serial}{expiry_note(status)}"
    )
