"""`secondaryd trace`."""

import time
from functools import partial

import click
import msgspec
import trio

from secondaryd.cli.locate import DaemonClient, config_using
from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.cli.terminal import table, waiting
from secondaryd.cli.trace.survey import TraceLine, is_live, survey
from secondaryd.cli.trace.targets import targets_for, zone_holding
from secondaryd.config.load import load
from secondaryd.config.schema import Config
from secondaryd.wire.message import Question
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.text import type_from_text

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0


@click.command("trace", short_help="Show whether a change is live everywhere.")
@click.argument("name", type=ZONE)
@click.argument("rtype", metavar="[TYPE]", default="A")
@click.option("--wait", is_flag=True, help="Ask again until all agree.")
@click.option(
    "--timeout", type=click.FloatRange(0, 86400), default=300, show_default=True, help="Seconds that --wait may take."
)
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@finds_daemon
def command(daemon: DaemonClient, name: bytes, rtype: str, wait: bool, timeout: float, as_json: bool) -> None:
    """Ask the primaries, this server, its downstreams and its caches for NAME's records of TYPE (default A).

    The right answer is that of the primary with the highest serial. Exits 1 unless all give it.
    """
    question = Question(name, _type_of(rtype))
    origin = zone_holding(question, daemon)
    path = daemon.config_path or config_using(daemon.state_dir)
    config = load(path) if path else Config()
    deadline, pause, lines = time.monotonic() + timeout * wait, _FIRST_PAUSE, list[TraceLine]()
    with waiting("asking", lambda: ", ".join(f"waiting for {one.name}" for one in lines if one.state == "old")):
        while True:
            is_last, status = time.monotonic() >= deadline, daemon.status(origin)
            targets = targets_for(status, config)
            lines = trio.run(partial(survey, question, status.zones[0], targets, spare_caches=not is_last))
            if is_last or is_live(lines):
                break
            time.sleep(max(0.0, min(pause, deadline - time.monotonic())))
            pause = min(2 * pause, _LONGEST_PAUSE)
    click.echo(msgspec.json.format(msgspec.json.encode(lines)) if as_json else "\n".join(_to_text(lines)))
    if not is_live(lines):
        raise click.exceptions.Exit(1)


def _type_of(text: str) -> int:
    try:
        rtype = type_from_text(text)
    except ValueError as error:
        raise click.BadParameter(str(error), param_hint="TYPE") from None
    if is_meta(rtype):
        raise click.BadParameter(f"{text} is not a type of record", param_hint="TYPE")
    return rtype


def _to_text(lines: list[TraceLine]) -> list[str]:
    rows = [("ROLE", "NAME", "SERIAL", "STATE", "ANSWER")]
    for line in lines:
        said = f"{line.answer} ({line.detail})" if line.answer and line.detail else line.answer or line.detail
        rows.append((line.role, line.name, "-" if line.serial is None else str(line.serial), line.state, said))
    return table(rows)
