"""`secondaryd diff`."""

from functools import partial

import click

from secondaryd.cli.options import finds_daemon
from secondaryd.cli.versions import SERIAL, shown_name, signatures_option, zone_parameter
from secondaryd.control.client import ControlClient
from secondaryd.errors import SecondarydError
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
    everything, served = range(len(versions)), changes.served_index(versions)
    if start is None:
        first, last = len(versions) - 2, len(versions) - 1
        if first < 0:
            raise SecondarydError(f"the journal has no version before serial {versions[0].serial}")
    else:
        last = served if end is None else changes.index_of(versions, end, everything)
        others = [index for index in everything if index != last]
        is_same = start == versions[last].serial and all(versions[index].serial != start for index in others)
        first = last if is_same else changes.index_of(versions, start, others)
    found = changes.between(versions, first, last, partial(daemon.journal_step, zone))
    note = ", which is waiting" * (versions[last].state == "waiting")
    compared = changes.from_to(versions[first].serial, versions[last].serial)
    if first == last:
        compared = f"serial {versions[first].serial} is compared with itself"
    click.echo(f"; {shown_name(zone)}: {compared}{note}")
    for line in changes.lines(found, signatures=signatures):
        click.echo(line)
