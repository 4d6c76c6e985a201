"""`secondaryd diff`."""

from functools import partial

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.versions import SERIAL, shown_name, signatures_option, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.report import changes


@click.command("diff", short_help="Show the records that differ between two versions of a zone.")
@zone_parameter
@click.argument("start", metavar="[FROM", type=SERIAL, required=False)
@click.argument("end", metavar="[TO]]", type=SERIAL, required=False)
@signatures_option
@finds_daemon
def command(daemon: ControlClient, zone: bytes, start: int | None, end: int | None, signatures: bool) -> None:
    """Show the records that differ between the serials FROM and TO of ZONE.

    TO is the served version unless given. Without FROM, show the version that is waiting, or else the last change.
    """
    versions = daemon.history(zone)
    first, last = changes.to_compare(versions, start, end)
    found = changes.between(versions, first, last, partial(daemon.journal_step, zone))
    click.echo(changes.heading(shown_name(zone), versions, first, last))
    for line in changes.lines(found, signatures=signatures):
        click.echo(line)
