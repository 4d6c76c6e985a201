"""`secondaryd trace`."""

import time
from functools import partial
from itertools import groupby

import click
import msgspec
import trio

from secondaryd.cli.locate import DaemonClient, config_using
from secondaryd.cli.options import ZONE, finds_local_daemon
from secondaryd.cli.remotes import config_for_asking
from secondaryd.cli.terminal import table, waiting
from secondaryd.cli.trace.survey import Leg, TraceLine, is_live, survey
from secondaryd.cli.trace.targets import targets_for, zone_holding
from secondaryd.config.schema import Config
from secondaryd.errors import SecondarydError
from secondaryd.report import advice
from secondaryd.report.readable import printable, short_name
from secondaryd.report.wording import rolled_back_line
from secondaryd.status import ZoneStatus
from secondaryd.wire.message import Question
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.text import name_to_text, type_from_text

_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 1.0


@click.command("trace", short_help="Show whether a change is live everywhere.")
@click.argument("name", type=ZONE)
@click.argument("rtype", metavar="[TYPE]", default="A")
@click.option("--wait", is_flag=True, help="Ask again until all agree.")
@click.option(
    "--timeout", type=click.FloatRange(0, 86400), default=300, show_default=True, help="Seconds that --wait may take."
)
@click.option("--expect", multiple=True, metavar="VALUE", help="Count an answer only if it has this value. Repeatable.")
@click.option("--json", "as_json", is_flag=True, help="Print the results as JSON.")
@finds_local_daemon
def command(
    daemon: DaemonClient, name: bytes, rtype: str, wait: bool, timeout: float, expect: tuple[str, ...], as_json: bool
) -> None:
    """Ask the primaries, this server, its downstreams and its caches for NAME's records of TYPE (default A).

    The right answer is that of the primary with the highest serial, or after a rollback the restored one. Aliases are
    followed into this server's other zones. Exits 1 unless all give the right answer.
    """
    question = Question(name, _type_of(rtype))
    if zone_holding(question, daemon) is None:
        raise SecondarydError(f"{name_to_text(question.name)} is in none of this server's zones")
    path = daemon.config_path or config_using(daemon.state_dir)
    config = config_for_asking(path) if path else Config()
    zones: dict[str, ZoneStatus] = {}

    def leg_for(asked: Question) -> Leg | None:
        if (origin := zone_holding(asked, daemon)) is None:
            if asked == question:
                raise SecondarydError(f"the zone of {name_to_text(asked.name)} has been removed")
            return None
        status = daemon.status(origin)
        zone = zones[status.zones[0].name] = status.zones[0]
        return Leg(asked, zone, targets_for(status, config))

    deadline = time.monotonic() + (timeout if wait else 0)
    pause = _FIRST_PAUSE
    lines: list[TraceLine] = []
    with waiting("asking", lambda: ", ".join(f"waiting for {one.name}" for one in lines if one.state == "old")):
        while True:
            is_last = time.monotonic() >= deadline
            lines = trio.run(partial(survey, question, leg_for, expect, spare_caches=not is_last))
            if is_last or is_live(lines):
                break
            time.sleep(max(0.0, min(pause, deadline - time.monotonic())))
            pause = min(2 * pause, _LONGEST_PAUSE)
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(lines)))
    else:
        click.echo("\n".join(_to_text(lines) + [line for zone in zones.values() for line in _rollback_note(zone)]))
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
    """A table for each name that was asked about."""
    shown: list[str] = []
    for asked, some in groupby(lines, key=lambda line: line.asked):
        if shown:
            shown += ["", printable(f"The alias leads to {asked}")]
        shown += table([("ROLE", "NAME", "SERIAL", "STATE", "ANSWER"), *map(_row, some)])
    return shown


def _row(line: TraceLine) -> tuple[str, ...]:
    said = f"{line.answer} ({line.detail})" if line.answer and line.detail else line.answer or line.detail
    return line.role, line.name, "-" if line.serial is None else str(line.serial), line.state, said


def _rollback_note(zone: ZoneStatus) -> list[str]:
    if zone.held != "rollback":
        return []
    return [printable(f"{short_name(zone.name)}: {rolled_back_line(zone)}; {advice.after_rollback(zone)}")]
