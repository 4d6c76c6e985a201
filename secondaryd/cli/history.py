"""`secondaryd history`."""

import click
import msgspec

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.terminal import table
from secondaryd.cli.versions import zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.report.readable import moment
from secondaryd.status import VersionInfo


@click.command("history", short_help="List the versions of a zone that the journal holds.")
@zone_parameter
@click.option("--json", "as_json", is_flag=True, help="Print them as JSON.")
@finds_daemon
def command(daemon: ControlClient, zone: bytes, as_json: bool) -> None:
    """List ZONE's versions, the oldest first. The counts of records added and removed leave out the SOA."""
    versions = daemon.history(zone)
    if as_json:
        public = [{key: value for key, value in msgspec.to_builtins(one).items() if key != "step"} for one in versions]
        click.echo(msgspec.json.format(msgspec.json.encode(public)))
    else:
        click.echo("\n".join(table([("SERIAL", "TIME", "ADDED", "REMOVED", "SOURCE", ""), *map(_row, versions)])))


def _row(version: VersionInfo) -> tuple[str, ...]:
    when = moment(version.time) if version.time else "-"
    added, removed = ("-" if count is None else f"{count:,}" for count in (version.added, version.removed))
    return str(version.serial), when, added, removed, version.source or "-", version.state.replace("earlier", "")
