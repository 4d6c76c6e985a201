"""What all pages have in common. A page is whole without its script, which only keeps it up to date.

Links are relative and all pages are in one folder, so that a proxy can serve them under any prefix.
"""

import time
from collections.abc import Iterable, Mapping
from urllib.parse import urlencode
from xml.etree.ElementTree import Element, tostring

from secondaryd import log
from secondaryd.control.web.markup import element
from secondaryd.report import health, wording
from secondaryd.report.readable import moment, short_name, span
from secondaryd.status import CacheStatus, Event, Status, ZoneStatus

Content = Element | str | None
_TONES = {"warning": "warning", "error": "critical"}


def page(title: str, status: Status | None, *sections: Element, json: str = "api/status") -> bytes:
    """The script replaces each section that has an id, so a section that may come and go is only hidden."""
    host = (status and status.host) or "secondaryd"
    head = element(
        "head",
        element("meta", charset="utf-8"),
        element("meta", name="viewport", content="width=device-width, initial-scale=1"),
        element("title", f"{host}: {title}"),
        element("link", rel="icon", href="data:,"),
        element("link", rel="stylesheet", href="page.css"),
        element("script", src="page.js", defer="defer"),
    )
    header = element(
        "header",
        element("a", host, href="./", class_="host"),
        element("span", _about(status) if status else None, id="about"),
        element(
            "nav",
            element("a", "JSON", href=json),
            element("a", "Metrics", href="metrics"),
            element("button", "Pause updates", id="pause", type="button", hidden="hidden"),
        ),
    )
    gone = "The daemon does not answer. This is the last that it said."
    stale = element("p", gone, id="stale", role="alert", hidden="hidden")
    footer = element("footer", f"As of {moment(time.time())}", id="as-of")
    html = element("html", head, element("body", header, stale, element("main", *sections), footer), lang="en")
    return b"<!doctype html>\n" + tostring(html, "unicode", method="html").encode()


def _about(status: Status) -> str:
    return f"secondaryd {status.version}{' (uncompiled)' * (not status.compiled)}, up {span(status.uptime)}"


def error_page(title: str, why: str) -> bytes:
    back = element("p", element("a", "All zones", href="./"))
    return page(title, None, element("section", element("h1", title), element("p", why), back, class_="card"))


def card(ident: str, title: str, *content: Content, aside: str | None = None, is_empty: bool = False) -> Element:
    heading = element("div", element("h2", title), aside and element("span", aside, class_="soft"), class_="heading")
    return element("section", heading, *content, id=ident, class_="card", hidden="hidden" if is_empty else None)


def note(*content: Content) -> Element:
    return element("p", *content, class_="soft")


def table(headings: Iterable[Element | str], rows: Iterable[Element], class_: str | None = None) -> Element:
    cells = (one if isinstance(one, Element) else element("th", one, scope="col") for one in headings)
    return element("table", element("thead", element("tr", *cells)), element("tbody", *rows), class_=class_)


def row(*cells: Content, tone: str | None = None) -> Element:
    return element("tr", *(element("td", cell) for cell in cells), class_=tone)


def tone_of(judgement: health.Health) -> str:
    return judgement.name.lower()


def state_of(zone: ZoneStatus) -> Element:
    return element("span", zone.state, class_=f"state {tone_of(health.as_shown(zone))}")


def zone_url(name: str, **more: object) -> str:
    """The name is a parameter, since a browser would take some names in a path for `.` or `..`."""
    return f"zone?{urlencode({'name': name, **more})}"


def zone_link(name: str) -> Element:
    return element("a", short_name(name), href=zone_url(name))


def page_number(parameters: Mapping[str, str]) -> int:
    """From 1. Raises ValueError."""
    text = parameters.get("page", "1")
    if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text)):
        raise ValueError(f"page must be a number from 1 to 999999999, not {text!r}")
    return int(text)


def caches_card(caches: list[CacheStatus]) -> Element:
    rows = (
        row(one.name, f"{one.protocol} {one.address}", wording.cache_line(one), tone=tone_of(health.of_cache(one)))
        for one in caches
    )
    return card("caches", "Caches", table(["Cache", "Address", "Flushes"], rows, "peers"), is_empty=not caches)


def events_card(events: list[Event], bound: str, *, of_zone: bool = False) -> Element:
    rows = [_event_row(event, of_zone) for event in reversed(events)]
    content = (
        table(["Time (UTC)", "Level", "Event", "Details"], rows, "events")
        if rows
        else note("There are no recent ones.")
    )
    return card("events", "Events", content, aside=bound)


def _event_row(event: Event, of_zone: bool) -> Element:
    zone = event.values.get("zone")
    values = log.pairs({name: value for name, value in event.values.items() if name not in ("traceback", "zone")})
    link: list[Content] = [zone_link(zone), " "] if isinstance(zone, str) and not of_zone else []
    stamp = time.strftime("%b %d %H:%M:%S", time.gmtime(event.time))
    return row(stamp, event.level, event.event, element("span", *link, values), tone=_TONES.get(event.level))
