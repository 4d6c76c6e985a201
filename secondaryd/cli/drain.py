"""`secondaryd drain`."""

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import Drain


@click.command("drain", short_help="Say that the server is not ready, and go on answering.")
@finds_daemon
def command(daemon: ControlClient) -> None:
    """Make /readyz and `secondaryd ready` say no until `secondaryd undrain`, across restarts."""
    click.echo("drained; queries are still answered" if daemon.call(Drain()) else "already drained")
