"""`secondaryd remove`."""

import click

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import RemoveZone
from secondaryd.report.readable import short_name
from secondaryd.wire.text import name_to_text


@click.command("remove", short_help="Stop serving a zone that was added.")
@click.argument("zone", type=ZONE)
@finds_daemon
def command(daemon: ControlClient, zone: bytes) -> None:
    """Remove a ZONE that `secondaryd add` added. Its data is kept for server.keep_removed."""
    catalog = daemon.call(RemoveZone(zone))
    rest = f", but still served as a member of {short_name(name_to_text(catalog))}" if catalog else ""
    click.echo(f"{short_name(name_to_text(zone))}: removed{rest}")
