"""One zone's page: its state and timer, its transfer graph, its neighbours, its history and its events."""

import time
from urllib.parse import urlencode
from xml.etree.ElementTree import Element

from msgspec.structs import replace

from secondaryd.control.web import drawing, layout
from secondaryd.control.web.layout import card, note, row, table, tone_of
from secondaryd.control.web.markup import element
from secondaryd.report import advice, health, wording
from secondaryd.report.graph import DaemonReport, graph_of
from secondaryd.report.health import Health
from secondaryd.report.readable import in_unicode, moment, plural, short_name, span
from secondaryd.status import ZONE_EVENTS, Event, Status, ZoneStatus

DRAWN_NEIGHBOURS = 6


def render(status: Status, history: Element, events: list[Event]) -> bytes:
    zone = status.zones[0]
    return layout.page(
        f"{short_name(zone.name)} is {zone.state}",
        status,
        _title(zone),
        element("div", _facts(zone), _graph(zone, status), class_="pair uneven"),
        element("div", _servers(zone), layout.caches_card(zone.caches), class_="pair"),
        history,
        layout.events_card(events, f"this zone's last {ZONE_EVENTS} lines of the log, at most", of_zone=True),
        json=f"api/status?{urlencode({'zone': zone.name})}",
    )


def render_change(status: Status, change: Element) -> bytes:
    zone = status.zones[0]
    back = element("nav", element("a", "All zones", href="./"), " / ", layout.zone_link(zone.name), class_="trail")
    return layout.page(f"a change to {short_name(zone.name)}", status, back, change)


def _title(zone: ZoneStatus) -> Element:
    spelling = in_unicode(zone.name)
    heading = element(
        "div",
        element("h1", short_name(zone.name)),
        element("bdi", short_name(spelling), class_="soft") if spelling != zone.name else None,
        layout.state_of(zone),
        element("span", wording.consequence(zone), class_="soft"),
        class_="name",
    )
    why = element("p", *layout.prose(wording.why(zone)), class_="why") if health.as_shown(zone) or zone.held else None
    hold = wording.hold_line(zone)
    held = element("p", hold) if hold and hold != wording.why(zone) else None
    content = heading, why, held, layout.what_to_do(zone), _expiry(zone)
    return element(
        "section",
        element("nav", element("a", "All zones", href="./"), class_="trail"),
        element("div", *content, class_=f"card verdict {tone_of(health.as_shown(zone))}"),
        id="title",
    )


def _expiry(zone: ZoneStatus) -> Element | None:
    if zone.role == "primary" or not zone.soa_expire:
        return None
    left = max(0, int(zone.expires_in or 0)) if health.is_served(zone) else 0
    if health.is_served(zone):
        words = f"{span(left)} left: unless a primary renews it, it expires at {moment(time.time() + left)}"
    else:
        words = "Expired: no time is left"
    return element(
        "div",
        element("label", words, for_="time-left"),
        element("progress", id="time-left", value=left, max=zone.soa_expire),
        element(
            "div", element("span", "expired"), element("span", f"SOA expire: {span(zone.soa_expire)}"), class_="axis"
        ),
        class_="expiry",
    )


def _facts(zone: ZoneStatus) -> Element:
    parts = [element("dt", "role"), element("dd", zone.role)]
    for label, text in wording.facts(zone):
        content = [layout.zone_link(zone.catalog)] if label == "catalog" and zone.catalog else layout.prose(text)
        if label != "hold" and (text != wording.why(zone) or zone.transfer):  # The title has said those.
            parts += element("dt", label), element("dd", *content)
    return card("facts", "Details", element("dl", *parts))


def _graph(zone: ZoneStatus, status: Status) -> Element:
    few = {key: getattr(zone, key)[:DRAWN_NEIGHBOURS] for key in ("primaries", "downstreams", "caches")}
    graph = graph_of(
        [DaemonReport(status.identity or status.host or "this server", status.listen, replace(zone, **few))]
    )
    title = f"Transfer graph of {short_name(zone.name)}"
    wide = element("figure", drawing.draw(graph, title), drawing.legend(), class_="wide")
    narrow = element("figure", drawing.draw_upright(graph, title), drawing.legend(columns=2), class_="narrow")
    left_out = sum(len(kind[DRAWN_NEIGHBOURS:]) for kind in (zone.primaries, zone.downstreams, zone.caches))
    aside = f"{plural(left_out, 'more server')} in the tables below" if left_out else None
    return card("graph", "Transfer graph", wide, narrow, aside=aside)


def _servers(zone: ZoneStatus) -> Element:
    rows = [
        row(one.name, f"primary {one.address}", wording.primary_line(one), tone=_tone(one.error or one.silence))
        for one in zone.primaries
    ]
    rows += [
        row(
            one.address,
            "secondary",
            wording.downstream_line(one),
            tone=_tone(one.error or advice.is_still_bad(zone, one)),
        )
        for one in zone.downstreams
    ]
    waits = note(f"Flushes wait for {', '.join(zone.wait_for)}.") if zone.wait_for else None
    listed = table(["Server", "Role", "Last heard"], rows, "peers")
    return card("servers", "Primaries and secondaries", listed, waits, is_empty=not rows and not zone.wait_for)


def _tone(trouble: object) -> str:
    return tone_of(Health.WARNING if trouble else Health.OK)
