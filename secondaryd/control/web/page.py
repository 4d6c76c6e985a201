"""The status page. It is whole without its script, which only keeps it up to date."""

import time
import unicodedata
from contextlib import suppress
from urllib.parse import quote
from xml.etree.ElementTree import Element, tostring

from msgspec.structs import replace

from secondaryd import log
from secondaryd.control import health, wording
from secondaryd.control.graph import DaemonReport, graph_of
from secondaryd.control.health import Health
from secondaryd.control.readable import plural, short_name, size, span
from secondaryd.control.web.drawing import draw
from secondaryd.control.web.markup import element
from secondaryd.status import Event, Status, ZoneStatus

SHOWN_ZONES, SHOWN_EVENTS, DRAWN_NEIGHBOURS = 25, 30, 6
_VERDICTS = {Health.OK: "All is well", Health.WARNING: "Needs attention", Health.CRITICAL: "Zones are down"}


def render(status: Status, search: str = "") -> bytes:
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", f"secondaryd: {_verdict(status).lower()}"),
        element("link", rel="icon", href="data:,"),
        element("link", rel="stylesheet", href="page.css"),
        element("script", src="page.js", defer="defer"),
    )
    field = element("input", type="search", name="q", value=search, placeholder="Find a zone", aria_label="Find a zone")
    links = (element("a", text, href=path) for text, path in [("JSON", "api/status"), ("Metrics", "metrics")])
    header = element("header", element("h1", "secondaryd"), element("form", field), element("nav", *links))
    stale = element("p", "The daemon does not answer. This is the last that it said.", id="stale", hidden="hidden")
    main = element("main", _summary(status), *_zones(status, search), *_caches(status), *_events(status.events))
    page = element("html", head, element("body", header, stale, main), lang="en")
    return b"<!doctype html>\n" + tostring(page, "unicode", method="html").encode()


def _verdict(status: Status) -> str:
    return "The resolver is down" if health.lacks_resolver(status) else _VERDICTS[health.of_daemon(status)]


def _tile(label: str, value: str, note: str, class_: str = "") -> Element:
    parts = element("span", label), element("strong", value), element("span", note)
    return element("div", *parts, class_=f"tile {class_}".strip())


def _summary(status: Status) -> Element:
    queries, verdict = status.queries, health.of_daemon(replace(status, resolver=None, addresses_not_up=[]))
    listening = "no worker is running" if health.lacks_workers(status) else ", ".join(status.listen) or "not listening"
    tiles = [
        _tile("Zones", _VERDICTS[verdict], wording.census(status.zones), verdict.name.lower()),
        _tile("Queries", f"{queries.udp + queries.tcp:,}", listening),
        _tile("Store", size(status.store_bytes), plural(sum(z.records for z in status.zones), "record")),
        _tile("Up", span(status.uptime), f"version {status.version}, {wording.build(status.compiled)}"),
    ]
    if status.addresses_not_up:
        tiles.append(_tile("Addresses", "Not up", ", ".join(status.addresses_not_up), "warning"))
    if warnings := wording.added_zone_warnings(status):
        tiles.append(_tile("Added zones", "Left out", warnings[0], "critical"))
    if resolver := status.resolver:
        state = f"{resolver.cache_entries:,} cached" if resolver.responding else "Not responding"
        tiles.append(_tile("Resolver", state, ", ".join(resolver.listen), "critical" * health.lacks_resolver(status)))
    return element("section", *tiles, class_="summary")


def _searched(search: str) -> str:
    return unicodedata.normalize("NFKC", search).strip().lower().replace("\u3002", ".")


def _in_unicode(name: str) -> str:
    """The name with its A-labels decoded (RFC 5890), so that a part of it can be searched for as people write it."""
    if "xn--" in name:
        with suppress(UnicodeError):
            labels = name.split(".")
            return ".".join(one[4:].encode().decode("punycode") if one.startswith("xn--") else one for one in labels)
    return name


def _zones(status: Status, search: str) -> list[Element]:
    wanted = _searched(search)
    zones = health.problems_first(
        [zone for zone in status.zones if wanted in zone.name or wanted in _in_unicode(zone.name)]
    )
    parts = [_zone(zone, status) for zone in zones[:SHOWN_ZONES]]
    if rest := zones[SHOWN_ZONES:]:
        parts.append(element("p", f"And {wording.census(rest)}. Find one by its name above.", class_="note"))
    if wanted and not zones:
        parts.append(element("p", f"No zone's name contains “{search}”.", class_="note"))
    return parts


def _zone(zone: ZoneStatus, status: Status) -> Element:
    name = short_name(zone.name)
    heading = element(
        "div",
        element("h2", element("a", name, href=f"api/zones/{quote(zone.name, safe='')}" if name != "." else None)),
        element("span", zone.state, class_="state"),
        element("span", wording.consequence(zone), class_="consequence"),
        _time_left(zone),
        class_="heading",
    )
    rows = wording.facts(zone) + _not_in_picture(zone)
    facts = element("dl", *(part for label, text in rows for part in (element("dt", label), element("dd", text))))
    few = {key: getattr(zone, key)[:DRAWN_NEIGHBOURS] for key in ("primaries", "downstreams", "caches")}
    graph = graph_of([DaemonReport("this server", status.listen, replace(zone, **few))])
    body = element("div", facts, element("figure", draw(graph, f"Transfer graph of {name}")), class_="body")
    return element("article", heading, body, class_=f"zone {health.of_zone(zone).name.lower()}")


def _not_in_picture(zone: ZoneStatus) -> list[tuple[str, str]]:
    """Boxes cut long text short, so spell out every failure, and count the neighbours that have no box."""
    failing = replace(
        zone,
        primaries=[primary for primary in zone.primaries if primary.error],
        downstreams=[downstream for downstream in zone.downstreams if downstream.error],
        caches=[cache for cache in zone.caches if health.of_cache(cache)],
    )
    left_out = sum(len(kind[DRAWN_NEIGHBOURS:]) for kind in (zone.primaries, zone.downstreams, zone.caches))
    return wording.neighbours(failing) + [("not drawn", plural(left_out, "neighbour"))] * bool(left_out)


def _time_left(zone: ZoneStatus) -> Element | None:
    if zone.role == "primary" or not zone.soa_expire:
        return None
    left = max(0, int(zone.expires_in or 0)) if health.is_served(zone) else 0
    words = f"{span(left)} left of {span(zone.soa_expire)}"
    return element("progress", words, value=left, max=zone.soa_expire, title=words)


def _table(title: str, rows: list[Element]) -> list[Element]:
    table = element("table", element("tbody", *rows))
    return [element("section", element("h2", title), table, class_="list")] if rows else []


def _row(class_: str, *cells: str) -> Element:
    return element("tr", *(element("td", cell) for cell in cells), class_=class_)


def _caches(status: Status) -> list[Element]:
    rows = [
        _row(health.of_cache(cache).name.lower(), cache.protocol, cache.name, cache.address, wording.cache_line(cache))
        for cache in status.caches
    ]
    return _table("Caches", rows)


def _events(events: list[Event]) -> list[Element]:
    rows = []
    for event in sorted(events, key=lambda event: event.time)[: -SHOWN_EVENTS - 1 : -1]:
        stamp = time.strftime("%b %d %H:%M:%S", time.gmtime(event.time))
        values = log.pairs({name: value for name, value in event.values.items() if name != "traceback"})
        class_ = {"warning": "warning", "error": "critical"}.get(event.level, "ok")
        rows.append(_row(class_, stamp, event.level, event.event, values))
    return _table("Recent events (UTC)", rows)
