"""The front page: how the daemon is, what is wrong and why, the last hour, and the zones."""

from xml.etree.ElementTree import Element

from secondaryd.control.web import layout
from secondaryd.control.web.charts import charts
from secondaryd.control.web.layout import card, note, row, table, tone_of, zone_link
from secondaryd.control.web.markup import element
from secondaryd.control.web.zone_table import url_of, zones_card
from secondaryd.report import health, wording
from secondaryd.report.activity import Minute
from secondaryd.report.health import Health
from secondaryd.report.overview import TROUBLE, Cause, Census, Overview, ZoneQuery
from secondaryd.report.readable import plural, short_name, size
from secondaryd.status import PrimaryTotals, Status

OPEN_CAUSES, SHOWN_EVENTS, SHOWN_PRIMARIES, SHOWN_REMOVED = 8, 20, 20, 20
SHOWN_DOWNSTREAMS = 200
_VERDICTS = {Health.OK: "All is well", Health.WARNING: "Needs attention", Health.CRITICAL: "Zones are left out"}


def render(overview: Overview, query: ZoneQuery, minutes: list[Minute]) -> bytes:
    status, census, _ = overview
    others = [judged for judged, _ in _daemon_problems(status)]
    judgement = max(census.health, health.of_daemon(status), *others)
    verdict = _verdict(status, census, judgement)
    return layout.page(
        verdict.lower(),
        status,
        _summary(status, census, verdict, judgement),
        _trouble(status, census),
        charts(minutes),
        zones_card(overview, query),
        element("div", _primaries(status, census), layout.caches_card(status.caches), class_="pair"),
        _downstreams(status),
        _removed(status),
        layout.events_card(status.events[-SHOWN_EVENTS:], f"the last {SHOWN_EVENTS} lines of the log"),
        jump=element("a", "Zones", href="#zones"),
    )


def _verdict(status: Status, census: Census, judgement: Health) -> str:
    if health.lacks_workers(status):
        return "No query is answered"
    if down := census.states["expired"] + census.states["failed"]:
        return f"{plural(down, 'zone')} {'is' if down == 1 else 'are'} down"
    return "The resolver is down" if health.lacks_resolver(status) else _VERDICTS[judgement]


def _tile(label: str, value: str, detail: str) -> Element:
    return element("div", element("span", label), element("strong", value), element("span", detail), class_="card")


def _summary(status: Status, census: Census, verdict: str, judgement: Health) -> Element:
    counts = element("span", wording.census(census.states))
    tiles = [
        element("div", element("h1", verdict), counts, class_=f"card verdict {tone_of(judgement)}"),
        _tile(
            "Queries since the start",
            f"{status.queries.udp + status.queries.tcp:,}",
            wording.addresses(status) or "not listening",
        ),
        _tile("Store", size(status.store_bytes), plural(census.records, "record")),
    ]
    if resolver := status.resolver:
        state = f"{resolver.cache_entries:,} cached" if resolver.responding else "Not responding"
        tiles.append(_tile("Resolver", state, ", ".join(resolver.listen)))
    return element("section", *tiles, id="summary")


def _daemon_problems(status: Status) -> list[tuple[Health, str]]:
    critical = ["No worker is running to answer queries"] * health.lacks_workers(status)
    critical += ["The resolver's process is not responding"] * health.lacks_resolver(status)
    warnings = wording.store_warnings(status) + wording.address_warnings(status)
    warnings += wording.operation_warnings(status) + wording.downstream_warnings(status)
    warnings += [f"Cache {one.name}: {wording.cache_line(one)}" for one in status.caches if health.of_cache(one)]
    warnings += [f"dnstap {wording.dnstap_line(status.dnstap)}"] if status.dnstap and status.dnstap.error else []
    if status.xdp:
        warnings += [f"XDP on {one.name}: {wording.xdp_line(one)}" for one in status.xdp.interfaces if one.error]
    return [
        *((Health.CRITICAL, text) for text in critical + wording.added_zone_warnings(status)),
        *((Health.WARNING, text) for text in warnings),
    ]


def _trouble(status: Status, census: Census) -> Element:
    causes, rest = census.causes[:OPEN_CAUSES], census.causes[OPEN_CAUSES:]
    items = [
        (judged, element("li", *layout.prose(text), class_=tone_of(judged)))
        for judged, text in _daemon_problems(status)
    ]
    items += [(cause.health, _cause(cause)) for cause in causes]
    listed = element("ul", *(item for _, item in sorted(items, key=lambda item: -item[0])))
    folded = everything = None
    if rest:
        summary = element("summary", f"{plural(len(rest), 'more cause')}, with {plural(_zones_of(rest), 'zone')}")
        folded = element("details", summary, element("ul", *map(_cause, rest)), id="more-causes")
    if len(causes) > 1:
        words = f"List all {_zones_of(census.causes):,} zones in trouble"
        everything = note(element("a", words, href=url_of(ZoneQuery(state=TROUBLE))))
    return card("trouble", "Trouble", listed, folded, everything, is_empty=not items)


def _zones_of(causes: list[Cause]) -> int:
    return sum(cause.states.total() for cause in causes)


def _cause(cause: Cause) -> Element:
    count, url = cause.states.total(), url_of(ZoneQuery(cause=cause.ident))
    facts = wording.states(cause.states)
    if cause.first_expiry is not None:
        facts += f"; {wording.first_expiry(count, cause.first_expiry)}"
    names: list[Element] = [zone_link(name) for name in sorted(cause.examples)]
    if more := count - len(names):
        names.append(element("a", f"and {more:,} more", href=url))
    return element(
        "li",
        element("div", element("a", plural(count, "zone"), href=url, class_="count"), ": ", cause.text),
        element("div", element("span", facts), *names, class_="members"),
        *_advice(cause),
        class_=tone_of(cause.health),
    )


def _advice(cause: Cause) -> list[Element]:
    if (steps := layout.what_to_do(cause.example)) is None:
        return []
    if cause.states.total() == 1:
        return [steps]
    words = f"For {short_name(cause.example.name)}, as follows. Each zone's page has its own steps."
    return [element("div", words, class_="soft"), steps]


def _primaries(status: Status, census: Census) -> Element:
    primaries = sorted(
        status.primaries, key=lambda one: (-max(one.cut_off, census.failing[one.address]), one.zones == 0)
    )
    rows = [_primary(one, census.failing[one.address]) for one in primaries[:SHOWN_PRIMARIES]]
    listed = table(["Primary", "Since the start", "Now"], rows, "peers")
    return card("primaries", "Primaries", listed, _rest(len(primaries) - len(rows)), is_empty=not rows)


def _primary(primary: PrimaryTotals, failing: int) -> Element:
    counts = f"{plural(primary.transfers, 'transfer')}, {plural(primary.failures, 'failure')}"
    if primary.zones == 0:
        return row(primary.address, counts, "no zone lists it any more", tone="unused")
    if primary.silent_for is not None:
        return row(primary.address, counts, wording.silence_line(primary), tone="warning")
    if failing:
        share = f"{failing:,} of the {primary.zones:,} zones that list it" if (primary.zones or 0) > failing else None
        return row(primary.address, counts, f"fails for {share or plural(failing, 'zone')}", tone="warning")
    return row(primary.address, counts, "well", tone="ok")


def _downstreams(status: Status) -> Element:
    servers = status.downstreams
    rows = [
        row(
            wording.server_name(one),
            f"{one.zones:,}",
            wording.notified_line(one),
            tone="warning" if one.overdue or one.error else "ok",
        )
        for one in servers[:SHOWN_DOWNSTREAMS]
    ]
    listed = table(["Server", "Zones", "Now"], rows, "peers")
    return card("downstreams", "Downstream servers", listed, _rest(len(servers) - len(rows)), is_empty=not rows)


def _removed(status: Status) -> Element:
    zones = status.removed_zones
    rows = [row(short_name(zone.name), wording.removed_line(zone)) for zone in reversed(zones[-SHOWN_REMOVED:])]
    listed = table(["Zone", "Data"], rows)
    return card("removed", "Removed zones", listed, _rest(len(zones) - len(rows)), is_empty=not rows)


def _rest(count: int) -> Element | None:
    return (
        note(f"And {count:,} more, which ", element("a", "the JSON", href="api/status"), " lists.") if count else None
    )
