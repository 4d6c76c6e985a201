"""`secondaryd purge`."""

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.versions import shown_name, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import PurgeZone
from secondaryd.report.readable import plural


@click.command("purge", short_help="Delete the data that is kept of a removed zone.")
@zone_parameter
@finds_daemon
def command(daemon: ControlClient, zone: bytes) -> None:
    """Delete now what is kept of ZONE, which has left the configuration or its catalog. This cannot be undone."""
    purged = daemon.call(PurgeZone(zone))
    click.echo(f"{shown_name(zone)}: deleted serial {purged.serial}, {plural(purged.records, 'record')}")
