"""`secondaryd notify`."""

import click

from secondaryd.cli.options import finds_daemon, zones_or_all
from secondaryd.control.client import ControlClient, Refused
from secondaryd.control.commands import Notify
from secondaryd.report.readable import plural, printable, short_name
from secondaryd.status import NotifyOutcome


@click.command("notify", short_help="Send NOTIFY for a zone now.")
@zones_or_all
@click.option("--no-wait", is_flag=True, help="Start it and return at once.")
@finds_daemon
def command(daemon: ControlClient, zones: tuple[bytes, ...], no_wait: bool) -> None:
    """Send NOTIFY for each ZONE to the servers of its `notify` and `notify_ns` settings.

    Exits 1, saying why, if one of them does not acknowledge the first try. The daemon goes on trying.
    """
    failed = False
    for zone in zones or [None]:
        try:
            outcomes = daemon.call(Notify(zone, wait=not no_wait))
        except Refused as error:
            click.echo(printable(str(error)), err=True)
            failed = True
            continue
        for outcome in outcomes:
            _show(outcome, briefly=zone is None, started=no_wait)
        if zone is None:
            click.echo(_summary(outcomes, started=no_wait))
        failed |= any(any(outcome.errors.values()) for outcome in outcomes)
    if failed:
        raise click.exceptions.Exit(1)


def _show(outcome: NotifyOutcome, *, briefly: bool, started: bool) -> None:
    name = short_name(outcome.zone)
    for target, error in outcome.errors.items():
        if error:
            click.echo(printable(f"{name}: {target}: {error}"), err=True)
        elif not briefly:
            click.echo(printable(f"{name}: {target} acknowledged serial {outcome.serial}"))
    if not (briefly or outcome.errors):
        click.echo(f"{name}: {'NOTIFY started' if started else 'its NS records name no other server to notify'}")


def _summary(outcomes: list[NotifyOutcome], *, started: bool) -> str:
    zones, errors = plural(len(outcomes), "zone"), [error for one in outcomes for error in one.errors.values()]
    if started:
        return f"NOTIFY started for {zones}"
    return f"{zones}: {errors.count(None):,} of {plural(len(errors), 'message')} acknowledged"
