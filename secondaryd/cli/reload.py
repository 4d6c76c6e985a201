"""`secondaryd reload`."""

from pathlib import Path

import click

from secondaryd.cli.locate import DaemonClient, same_path
from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.cli.terminal import waiting
from secondaryd.control.commands import Reload
from secondaryd.errors import SecondarydError
from secondaryd.report.readable import printable, some_names


@click.command("reload", short_help="Read the configuration and zone files again.")
@click.argument("zone", type=ZONE, required=False)
@finds_daemon
def command(daemon: DaemonClient, zone: bytes | None) -> None:
    """Read the configuration and all zone files again, or only ZONE's file.

    A bad configuration changes nothing, and a bad zone file leaves its last good version served. Either exits 1.
    """
    with waiting("reloading"):
        done = daemon.call(Reload(zone))
    changes = {"added": done.added, "removed": done.removed, "changed": done.changed}
    lines = [f"{verb} {some_names(names)}" for verb, names in changes.items() if names]
    lines += [f"{setting} takes effect after a stop and a start" for setting in done.needs_restart]
    for line in lines if lines or done.problems else ["reloaded; no zone changed"]:
        click.echo(printable(line))
    if daemon.config_path and done.config and not same_path(daemon.config_path, Path(done.config)):
        done.problems.append(f"{daemon.config_path} was not read: the daemon was started with {done.config}")
    if done.problems:
        raise SecondarydError("\n".join(done.problems))
