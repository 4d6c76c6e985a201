"""`secondaryd ready`."""

import time

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import GetReadiness
from secondaryd.errors import SecondarydError
from secondaryd.report.readable import printable

_PAUSE = 0.1


@click.command("ready", short_help="Say by the exit code whether the server should get traffic.")
@click.option("--wait", is_flag=True, help="Ask again until it is ready.")
@click.option(
    "--timeout", type=click.FloatRange(0, 86400), default=300, show_default=True, help="Seconds that --wait may take."
)
@finds_daemon
def command(daemon: ControlClient, wait: bool, timeout: float) -> int:
    """Exit 0 if the server is ready, as /readyz would say, and otherwise 1. One that is not running is not ready."""
    deadline = time.monotonic() + (timeout if wait else 0)
    why = _objection(daemon)
    with waiting("waiting", lambda: why or ""):
        while why and time.monotonic() < deadline:
            time.sleep(_PAUSE)
            why = _objection(daemon)
    click.echo(printable(f"not ready: {why}") if why else "ready")
    return 1 if why else 0


def _objection(daemon: ControlClient) -> str | None:
    try:
        return daemon.call(GetReadiness()).reason
    except SecondarydError as error:
        return str(error)
