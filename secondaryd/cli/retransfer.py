"""`secondaryd retransfer`."""

import click

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.cli.refresh import no_wait_option, refresh_each
from secondaryd.control.client import ControlClient


@click.command("retransfer", short_help="Transfer a whole zone again, whatever its serial.")
@click.argument("zones", metavar="ZONE...", type=ZONE, nargs=-1, required=True)
@no_wait_option
@finds_daemon
def command(daemon: ControlClient, zones: tuple[bytes, ...], no_wait: bool) -> None:
    """Transfer each ZONE again by AXFR, whatever its serial. The old version is served until the new one is whole."""
    refresh_each(daemon, zones, full=True, wait=not no_wait)
