"""The front page's table of zones, with its search, filters, order and pages. All of them are in the URL."""

from collections.abc import Mapping
from typing import cast, get_args
from urllib.parse import urlencode
from xml.etree.ElementTree import Element

from secondaryd.control.web.layout import note, page_number, prose, row, state_of, step, table, zone_link
from secondaryd.control.web.markup import element
from secondaryd.report import advice, wording
from secondaryd.report.overview import TROUBLE, Order, Overview, ZoneQuery
from secondaryd.report.readable import in_unicode, plural, short_name, span
from secondaryd.status import ZoneStatus

_STATES: dict[str, str] = {
    "": "Any state",
    TROUBLE: "In trouble",
    **{str(state): state.capitalize() for state in wording.STATES},
}
_ROLES = {"": "Any role", "secondary": "Secondary", "primary": "Primary"}
_COLUMNS: dict[Order, str] = {
    "name": "Zone",
    "urgency": "State",
    "serial": "Serial",
    "expiry": "Expires in",
    "records": "Records",
    "queries": "Queries",
}
_USUAL = ZoneQuery()


def query_from(parameters: Mapping[str, str]) -> ZoneQuery:
    """Raises ValueError."""
    state, role, sort = parameters.get("state", ""), parameters.get("role", ""), parameters.get("sort", _USUAL.order)
    order = sort.removeprefix("-")
    for name, value, known in ("state", state, _STATES), ("role", role, _ROLES), ("sort", order, get_args(Order)):
        if value not in known:
            raise ValueError(f"{name} must be one of {', '.join(filter(None, known))}, not {value!r}")
    start = (page_number(parameters) - 1) * _USUAL.most
    search, cause = parameters.get("q", ""), parameters.get("cause", "")
    return ZoneQuery(search, state, role, cause, cast(Order, order), sort != order, start)


def _parameters(query: ZoneQuery) -> dict[str, str]:
    sort = "-" * query.descending + query.order
    given = {"q": query.search, "state": query.state, "role": query.role, "cause": query.cause}
    given["sort"] = sort * (sort != _USUAL.order)
    given["page"] = str(query.start // query.most + 1) * bool(query.start)
    return {name: value for name, value in given.items() if value}


def url_of(query: ZoneQuery) -> str:
    return f"./?{urlencode(_parameters(query))}#zones"


def zones_card(overview: Overview, query: ZoneQuery) -> Element:
    """Only the listing has an id, so that no update disturbs somebody who is typing."""
    heading = element("div", element("h2", "Zones", id="zones"), _form(query), class_="heading")
    zones = overview.status.zones
    content = table([*(_heading(order, query) for order in _COLUMNS), "Note"], map(_row, zones), "zones")
    below = [content, _pager(overview, query, "below")] if zones else []
    listing = element("div", _cause(overview, query), _pager(overview, query, "above"), *below, id="listing")
    return element("section", heading, listing, class_="card")


def _form(query: ZoneQuery) -> Element:
    kept = {name: value for name, value in _parameters(query).items() if name in ("cause", "sort")}
    search = {"placeholder": "Find a zone", "aria_label": "Find a zone", "aria_keyshortcuts": "/"}
    return element(
        "form",
        element("input", type="search", name="q", value=query.search, autocapitalize="off", **search),
        _choice("state", _STATES, query.state),
        _choice("role", _ROLES, query.role),
        *(element("input", type="hidden", name=name, value=value) for name, value in kept.items()),
        element("button", "Show"),
        action="./#zones",
        role="search",
        autocomplete="off",
    )


def _choice(name: str, options: Mapping[str, str], chosen: str) -> Element:
    items = (
        element("option", text, value=one, selected="" if one == chosen else None) for one, text in options.items()
    )
    return element("select", *items, name=name, aria_label=name.capitalize())


def _heading(order: Order, query: ZoneQuery) -> Element:
    """Counts are first sorted from the largest."""
    is_current = order == query.order
    descending = not query.descending if is_current else order in ("records", "queries")
    link = element("a", _COLUMNS[order], href=url_of(query._replace(order=order, descending=descending, start=0)))
    direction = "descending" if query.descending else "ascending"
    return element("th", link, scope="col", aria_sort=direction if is_current else None)


def _row(zone: ZoneStatus) -> Element:
    spelling = in_unicode(zone.name)
    other = element("bdi", short_name(spelling), class_="soft") if spelling != zone.name else None
    usual = (
        zone.last_success_ago is not None and zone.role != "primary" and f"refreshed {span(zone.last_success_ago)} ago"
    )
    usual_note = element("span", usual or ("primary zone" if zone.role == "primary" else None), class_="usual")
    steps = [element("div", *step(one)) for one in advice.next_steps(zone)]
    why = wording.why(zone)
    return row(
        element("span", zone_link(zone.name), " ", other),
        state_of(zone),
        "-" if zone.serial is None else str(zone.serial),
        wording.time_left(zone),
        f"{zone.records:,}",
        f"{zone.queries:,}",
        element("div", *prose(why), *steps) if why else usual_note,
    )


def _cause(overview: Overview, query: ZoneQuery) -> Element | None:
    if not query.cause:
        return None
    text = next((cause.text for cause in overview.census.causes if cause.ident == query.cause), None)
    everything = element("a", "Show all causes", href=url_of(query._replace(cause="", state=TROUBLE, start=0)))
    return note(f"Only zones with this cause: {text}. " if text else "No zone has that trouble any more. ", everything)


def _pager(overview: Overview, query: ZoneQuery, place: str) -> Element:
    """The keyboard reaches the one above the table at once, and the one below is where a reader ends up."""
    shown, matching, total = len(overview.status.zones), overview.matching, overview.census.states.total()
    if shown:
        words = f"{query.start + 1:,} to {query.start + shown:,} of {plural(matching, 'zone')}"
    else:
        words = "This page is past the end." if matching else "No zone matches." if total else "There are no zones."
    last = max(0, matching - 1) // query.most * query.most
    starts = {
        "First": 0,
        "Previous": min(last, query.start - query.most),
        "Next": query.start + query.most,
        "Last": last,
    }
    links = [
        element("a", label, id=f"{label.lower()}-{place}", href=url_of(query._replace(start=start)))
        if 0 <= start <= last and start != query.start
        else element("a", label)
        for label, start in starts.items()
        if last or query.start
    ]
    clear = element("a", f"Show all {total:,}", href=url_of(_USUAL)) if matching < total else None
    return element(
        "nav",
        element("span", words),
        clear,
        element("div", *links),
        class_="pager",
        aria_label=f"Pages, {place} the table",
    )
