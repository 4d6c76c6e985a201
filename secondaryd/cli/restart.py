"""`secondaryd restart`."""

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import Restart
from secondaryd.report.readable import printable


@click.command("restart", short_help="Run the installed version in place of the running one.")
@finds_daemon
def command(daemon: ControlClient) -> None:
    """Start the installed version on the running daemon's sockets, with no gap in the answers.

    If it cannot start, the running one stays, and the exit code is 1.
    """
    with waiting("restarting"):
        done = daemon.call(Restart())
    change = "the version is still" if done.version == done.previous_version else f"{done.previous_version} is now"
    click.echo(printable(f"restarted: {change} {done.version}, in process {done.pid}"))
