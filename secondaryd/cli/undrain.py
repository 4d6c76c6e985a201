"""`secondaryd undrain`."""

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import Undrain


@click.command("undrain", short_help="End a drain.")
@finds_daemon
def command(daemon: ControlClient) -> None:
    """Let /readyz and `secondaryd ready` go by the zones again."""
    click.echo("no longer drained" if daemon.call(Undrain()) else "it was not drained")
