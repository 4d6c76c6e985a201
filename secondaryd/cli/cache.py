"""`secondaryd cache`."""

from collections.abc import Iterator

import click
import msgspec

from secondaryd.cli.options import ZONE, finds_daemon
from secondaryd.cli.terminal import table
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import ListCache
from secondaryd.report.readable import plural, printable, span
from secondaryd.resolver.report import CachedItem, CachePage, CacheQuery, MarkerReport
from secondaryd.wire.text import name_to_text, type_to_text

_HEADINGS = ["NAME", "TYPE", "LEFT", "DNSSEC", "FROM", "DATA"]
_DENIALS = {"nodata": "no such data", "nxdomain": "no such name", "failure": "failed", "referral": "no such data"}


@click.command("cache", short_help="Show what the resolver has cached for a name.")
@click.argument("name", type=ZONE, metavar="NAME")
@click.option("--subtree", is_flag=True, help="Also the names below it.")
@click.option("--json", "as_json", is_flag=True, help="Print it as JSON.")
@finds_daemon
def command(daemon: ControlClient, name: bytes, subtree: bool, as_json: bool) -> None:
    """Show what the resolver holds for NAME: for how long, from whom, how it validated, and any EXPIRE marker.

    It sends no query, and changes nothing.
    """
    pages = list(_pages(daemon, CacheQuery(name, subtree)))
    items, first = [item for page in pages for item in page.items], pages[0]
    if as_json:
        report = {"entries": list(map(_item_as_json, items)), "markers": list(map(_as_json, first.markers))}
        click.echo(msgspec.json.format(msgspec.json.encode({**report, "markers_omitted": first.markers_omitted})))
        return
    lines = table([_HEADINGS, *(row for item in items for row in _rows(item))])
    if not items:
        lines = [f"nothing is cached {'at or below' if subtree else 'for'} {name_to_text(name)}"]
    lines += map(_marker_line, first.markers)
    if first.markers_omitted:
        lines.append(f"and {plural(first.markers_omitted, 'more marker')}")
    click.echo("\n".join(map(printable, lines)))


def _pages(daemon: ControlClient, query: CacheQuery) -> Iterator[CachePage]:
    yield (page := daemon.call(ListCache(query)))
    while page.cursor:
        yield (page := daemon.call(ListCache(CacheQuery(query.name, query.subtree, page.cursor))))


def _data(item: CachedItem) -> list[str]:
    from secondaryd.content.masterfile.write import data_text

    return list(map(data_text, item.records))


def _rows(item: CachedItem) -> Iterator[list[str]]:
    data = _data(item) + [f"and {plural(item.omitted, 'more record')}"] * bool(item.omitted) or [_DENIALS[item.kind]]
    notes = [str(item.kind)] * (item.kind in ("referral", "proof", "wildcard"))
    notes += ["may be from before an EXPIRE message"] * item.provisional + ([item.reason] if item.reason else [])
    left = span(item.ttl) if item.ttl > 0 else "stale"
    head = [name_to_text(item.name), type_to_text(item.rtype) if item.rtype else "", left, item.security, item.source]
    yield [*head, data[0] + "".join(f" ({note})" for note in notes)]
    for more in data[1:]:
        yield [""] * len(head) + [more]


def _marker_line(marker: MarkerReport) -> str:
    what = {"name": "every type", "subtree": "and all below it"}.get(marker.scope) or type_to_text(marker.rtype)
    serial = "" if marker.serial is None else f", serial {marker.serial}"
    return f"EXPIRE marker on {name_to_text(marker.name)} {what}{serial}, for {span(marker.seconds_left)} more"


def _item_as_json(item: CachedItem) -> dict[str, object]:
    return {**_as_json(item), "records": _data(item)}


def _as_json(thing: CachedItem | MarkerReport) -> dict[str, object]:
    fields = msgspec.structs.asdict(thing)
    rtype = fields.pop("rtype")
    return {"name": name_to_text(fields.pop("name")), "type": type_to_text(rtype) if rtype else None, **fields}
