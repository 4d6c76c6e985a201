"""What all pages have in common. A page is whole without its script, which only keeps it up to date.

Links are relative and all pages are in one folder, so that a proxy can serve them under any prefix.
"""

import re
import time
from collections.abc import Iterable, Mapping
from urllib.parse import urlencode
from xml.etree.ElementTree import Element, tostring

from secondaryd import log
from secondaryd.control.web.markup import element
from secondaryd.report import advice, health, wording
from secondaryd.report.readable import moment, short_name, span
from secondaryd.status import CacheStatus, Event, Status, ZoneStatus

Content = Element | str | None
_COMMAND = re.compile(r"`([a-z][a-z -]*)`")
_TONES = {"warning": "warning", "error": "critical"}


def page(
    title: str, status: Status | None, *sections: Element, json: str = "api/status", jump: Element | None = None
) -> bytes:
    """The script replaces each section that has an id, so a section that may come and go is only hidden."""
    host = (status and (status.identity or status.host)) or "secondaryd"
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
            jump,
            element("a", "JSON", href=json),
            element("a", "Metrics", href="metrics"),
            element("button", "Pause updates", id="pause", type="button", hidden="hidden"),
        ),
    )
    as_of = f"As of {moment(time.time())}"
    still = element("noscript", note(f"{as_of}. Without JavaScript, this page does not update itself."))
    stale = element("p", id="stale", role="alert", hidden="hidden")
    body = element("body", header, stale, still, element("main", *sections), element("footer", as_of, id="as-of"))
    html = element("html", head, body, lang="en")
    return b"<!doctype html>\n" + tostring(html, "unicode", method="html").encode()


def _about(status: Status) -> str:
    return f"secondaryd {status.version}{' (uncompiled)' * (not status.compiled)}, up {span(status.uptime)}"


def error_page(title: str, why: str) -> bytes:
    back = element("p", element("a", "All zones", href="./"))
    content = element("h1", title), element("p", why), back
    return page(title, None, element("section", *content, id="error", class_="card"))


def card(ident: str, title: str, *content: Content, aside: str | None = None, is_empty: bool = False) -> Element:
    heading = element("div", element("h2", title), aside and element("span", aside, class_="soft"), class_="heading")
    return element("section", heading, *content, id=ident, class_="card", hidden="hidden" if is_empty else None)


def note(*content: Content) -> Element:
    return element("p", *content, class_="soft")


def prose(text: str) -> list[Content]:
    """Messages put commands in backticks."""
    return [element("code", part) if index % 2 else part for index, part in enumerate(_COMMAND.split(text))]


def step(one: advice.NextStep) -> list[Content]:
    return [f"{one.words[0].upper()}{one.words[1:]}: ", element("code", one.command, class_="command")]


def what_to_do(zone: ZoneStatus) -> Element | None:
    """The same steps as `status` gives, in the same order."""
    items = [element("li", *step(one)) for one in advice.next_steps(zone)]
    if servers := advice.still_bad(zone):
        choices = (element("div", *step(one)) for one in advice.for_those_still_bad(zone))
        items.insert(0, element("li", f"Not rolled back: {servers}", *choices))
    return element("ol", *items, class_="steps") if items else None


def table(headings: Iterable[Element | str], rows: Iterable[Element], class_: str | None = None) -> Element:
    cells = (one if isinstance(one, Element) else element("th", one, scope="col") for one in headings)
    return element("table", element("thead", element("tr", *cells)), element("tbody", *rows), class_=class_)


def row(*cells: Content, tone: str | None = None) -> Element:
    contents = (prose(cell) if isinstance(cell, str) else [cell] for cell in cells)
    return element("tr", *(element("td", *content) for content in contents), class_=tone)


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
    return row(stamp, event.level, event.event, element("span", *link, *prose(values)), tone=_TONES.get(event.level))
