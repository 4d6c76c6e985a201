"""Waiting for downstream servers to follow a rollback or a release, and naming those that do not."""

import time
from collections.abc import Callable
from typing import Any

import click

from secondaryd.cli.terminal import table, waiting
from secondaryd.control.client import ControlClient
from secondaryd.report import advice
from secondaryd.status import DownstreamStatus, ZoneStatus

GLANCE = 1.5  # Without --wait, followers still get this long before they are named.
_PAUSE = 0.05


def spreading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add --local, --wait and --timeout."""
    options = [
        click.option("--local", is_flag=True, help="Keep it to this server: followers are not told."),
        click.option("--wait", is_flag=True, help="Exit 0 only once the notified servers have followed."),
        click.option(
            "--timeout", type=click.FloatRange(0, 86400), default=10, show_default=True, help="Seconds for --wait."
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def require_one_of(*, local: bool, wait: bool) -> None:
    if local and wait:
        raise click.UsageError("with --local no server follows, so there is nothing to --wait for")


def yet_to_follow(status: ZoneStatus) -> list[DownstreamStatus]:
    return [one for one in status.downstreams if one.has_followed is False]


def wait_for_followers(daemon: ControlClient, zone: bytes, longest: float) -> ZoneStatus:
    """The zone's status once all have followed, or the time is up."""
    deadline = time.monotonic() + longest
    status = daemon.status(zone).zones[0]
    with waiting("asking", lambda: ", ".join(f"waiting for {one.address}" for one in yet_to_follow(status))):
        while yet_to_follow(status) and time.monotonic() < deadline:
            time.sleep(_PAUSE)
            status = daemon.status(zone).zones[0]
    return status


def followed_line(status: ZoneStatus) -> list[str]:
    followed = [one.address for one in status.downstreams if one.has_followed]
    return [f"Followed by {', '.join(followed)}", "Servers behind those were not asked"] if followed else []


def silent_line(status: ZoneStatus) -> list[str]:
    silent = [one.address for one in yet_to_follow(status) if one.serial is None]
    if not silent:
        return []
    return [
        f"That is not certain for those that gave no serial: {', '.join(silent)}",
        "One that is down, and has follow_rollback for this server, follows by itself when it is back",
    ]


def commands_to_run(name: str, ours: str) -> list[str]:
    return ["On each of them, and on those behind them, run:", *table(advice.by_software(name, ours), "  ")]
