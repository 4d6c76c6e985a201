"""`secondaryd tail`."""

import time

import click

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import TailQueries
from secondaryd.report.readable import short_name
from secondaryd.status import SeenQuery
from secondaryd.wire.constants import NOTIFY, QUERY, UPDATE
from secondaryd.wire.text import name_to_text, rcode_to_text, type_to_text

_OPCODES = {NOTIFY: "NOTIFY", UPDATE: "UPDATE"}


@click.command("tail", short_help="Show queries as they come.")
@click.argument("zone", type=ZONE, required=False)
@click.option("--count", "-n", type=click.IntRange(1), help="Stop after this many.")
@finds_daemon
def command(daemon: ControlClient, zone: bytes | None, count: int | None) -> None:
    """Show each query to the daemon and its resolver, or each for a name in or below ZONE, until Ctrl-C.

    If they come faster than they can be shown, some are skipped and counted. No answer waits for this.
    """
    shown = 0
    for number, seen in enumerate(daemon.stream(TailQueries(zone))):
        if number == 0:
            click.echo("waiting for queries; Ctrl-C stops", err=True)
        queries = seen.queries[: None if count is None else count - shown]
        click.echo("".join(map(tail_line, queries)), nl=False)
        shown += len(queries)
        if shown == count:
            return
        if seen.skipped:
            click.echo(f"{seen.skipped:,} skipped", err=True)


def tail_line(query: SeenQuery) -> str:
    when = time.strftime("%H:%M:%S", time.gmtime(query.time)) + f".{int(query.time % 1 * 1000):03}Z"
    kind = type_to_text(query.rtype) if query.opcode == QUERY else _OPCODES.get(query.opcode, f"OPCODE{query.opcode}")
    question = f"{short_name(name_to_text(query.name))} {kind}" if query.name else "- -"
    outcome = "dropped" if query.rcode is None else f"{rcode_to_text(query.rcode)} {query.size}B"
    transport = f"resolver/{query.transport}" if query.is_for_resolver else query.transport
    return f"{when} {query.client} {transport} {question} {outcome}{' truncated' * query.truncated}\n"
