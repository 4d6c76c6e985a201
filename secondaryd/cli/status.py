"""`secondaryd status`."""

from collections import Counter

import click
import msgspec

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.cli.terminal import coloured, columns, table
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import ListDownstreams
from secondaryd.errors import SecondarydError
from secondaryd.report import advice, health, wording
from secondaryd.report.readable import short_name
from secondaryd.status import ShortStatus, Status, ZoneStatus

LISTED = 40


class StatusUnavailable(click.ClickException):
    exit_code = 3


@click.command("status", short_help="Show each zone's state, and why it is not refreshing.")
@click.argument("zone", type=ZONE, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON.")
@click.option("--all", "everything", is_flag=True, help=f"List every zone, not only the first {LISTED}.")
@click.option("--downstreams", is_flag=True, help="Show how far behind each server is that this one notifies.")
@finds_daemon
def command(daemon: ControlClient, zone: bytes | None, as_json: bool, everything: bool, downstreams: bool) -> None:
    """Show all zones with problems first, or one ZONE in detail.

    \b
    Exit code: 0  all is well
               1  a zone is retrying, loading, overdue or low on time, a cache is failing, or an address is not up
               2  a zone is expired, failed or left out, no worker is running, or the resolver does not respond
               3  the daemon cannot be reached, or has no such zone
    """
    if zone and everything:
        raise click.UsageError("give ZONE or --all, not both")
    if downstreams:
        if zone:
            raise click.UsageError("give ZONE or --downstreams, not both")
        raise click.exceptions.Exit(_show_downstreams(daemon, as_json))
    try:
        status = daemon.status(zone) if zone or as_json or everything else daemon.short_status(LISTED)
    except SecondarydError as error:
        raise StatusUnavailable(str(error)) from None
    status.zones = health.problems_first(status.zones)
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(status)))
    else:
        click.echo("\n".join(in_detail(status.zones[0]) if zone else overview(status, everything)))
    raise click.exceptions.Exit(int(health.of_zone(status.zones[0]) if zone else health.of_daemon(status)))


def _show_downstreams(daemon: ControlClient, as_json: bool) -> int:
    try:
        servers = daemon.call(ListDownstreams())
    except SecondarydError as error:
        raise StatusUnavailable(str(error)) from None
    if as_json:
        click.echo(msgspec.json.format(msgspec.json.encode(servers)))
    elif servers:
        rows = [(wording.server_name(one), f"{one.zones:,}", wording.notified_line(one)) for one in servers]
        click.echo("\n".join(table([("SERVER", "ZONES", "STATE"), *rows])))
    else:
        click.echo("this server notifies no other")
    return int(max(map(health.of_downstream, servers), default=health.Health.OK))


def in_detail(zone: ZoneStatus) -> list[str]:
    state = coloured(zone.state, health.of_zone(zone))
    headline = f"{short_name(zone.name)}  {state}: {wording.consequence(zone)}"
    return [headline, *table(wording.facts(zone) + wording.what_to_do(zone) + wording.neighbours(zone), "  ")]


def overview(status: Status, everything: bool) -> list[str]:
    zones = status.zones if everything else status.zones[:LISTED]
    lines = [wording.daemon_line(status), *wording.store_warnings(status)]
    lines += wording.operation_warnings(status) + wording.primary_warnings(status) + wording.downstream_warnings(status)
    lines += wording.address_warnings(status) + wording.added_zone_warnings(status)
    hidden = Counter(zone.state for zone in status.zones[len(zones) :])
    hidden.update(status.unlisted if isinstance(status, ShortStatus) else {})
    lines.append(wording.census(hidden + Counter(zone.state for zone in zones)))
    if zones:
        lines += ["", *_zone_table(zones)]
    if hidden:
        lines.append(f"... and {wording.census(hidden)} (--all lists them)")
    if removed := status.removed_zones:
        rows = [
            (short_name(zone.name), wording.removed_line(zone)) for zone in removed[: None if everything else LISTED]
        ]
        lines += ["", *table(rows)]
        if len(rows) < len(removed):
            lines.append(f"... and {len(removed) - len(rows):,} more removed zones (--all lists them)")
    others = [(f"cache {c.name}", f"{c.protocol} {c.address}: {wording.cache_line(c)}") for c in status.caches]
    if status.xdp:
        others += [(f"xdp {interface.name}", wording.xdp_line(interface)) for interface in status.xdp.interfaces]
    if status.dnstap:
        others.append(("dnstap", wording.dnstap_line(status.dnstap)))
    if status.resolver:
        others.append(("resolver", wording.resolver_line(status.resolver)))
    return [*lines, "", *table(others)] if others else lines


def _zone_table(zones: list[ZoneStatus]) -> list[str]:
    heading, *rows = columns([("ZONE", "STATE", "SERIAL", "EXPIRES IN", ""), *map(_row, zones)])
    for row, zone in zip(rows, zones, strict=True):
        row[1] = coloured(row[1], health.of_zone(zone))
    return ["  ".join(row).rstrip() for row in (heading, *rows)]


def _row(zone: ZoneStatus) -> tuple[str, ...]:
    serial = "-" if zone.serial is None else str(zone.serial)
    note = "; ".join(filter(None, [wording.why(zone), advice.in_one_line(zone)]))
    return short_name(zone.name), zone.state, serial, wording.time_left(zone), note
