import re
from collections import Counter
from html.parser import HTMLParser
from urllib.parse import parse_qsl, quote, urlsplit

import pytest

from secondaryd.config.http import Http
from secondaryd.control.web import history, zone_table
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.report.activity import Minute
from secondaryd.report.overview import ZoneQuery
from secondaryd.status import Event, VersionInfo
from secondaryd.wire.record import Record
from tests.control.fakes import MARKUP, FakeControls, busy_status, status, zone
from tests.store.stores import wire


class Document(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append(data)

    def all(self, tag):
        return [attributes for name, attributes in self.tags if name == tag]

    def links(self):
        return [attributes[name] for _, attributes in self.tags for name in ("href", "src") if name in attributes]


async def read(controls, path, code=200, **settings):
    response = await HttpRoutes(controls, Http(**settings)).get(path)
    assert (response.code, response.content_type) == (code, "text/html; charset=utf-8")
    return Document(response.body.decode())


def with_history(*changes):
    """Each change is the texts of the TXT records that it adds."""
    controls, owner = FakeControls(busy_status()), wire("example.com.")
    controls.versions = [VersionInfo(serial=0, state="earlier")]
    for serial, texts in enumerate(changes, 1):
        soas = [Record(owner, 6, 60, b"\0\0" + number.to_bytes(4) + bytes(16)) for number in (serial - 1, serial)]
        controls.steps[serial] = soas + [Record(owner, 16, 60, bytes([len(text)]) + text) for text in texts]
        controls.versions.append(VersionInfo(serial=serial, state="earlier", step=serial))
    return controls


async def test_the_front_page_names_the_host_and_hides_no_zone_in_trouble():
    troubled = [zone(f"t{n}.", "retrying", error=f"fault {max(0, n - 39)}") for n in range(51)]
    controls = FakeControls(status(*troubled, *(zone(f"z{n}.") for n in range(1000)), host="ns1.example.net"))
    document = await read(controls, "/")
    assert {"ns1.example.net", "40 zones", "and 35 more", "4 more causes, with 4 zones"} <= set(document.texts)
    assert {f"./?cause=c{n}#zones" for n in range(12)} <= set(document.links())
    assert "1 to 50 of 1,051 zones" in document.texts
    assert "51 to 51 of 51 zones" in (await read(controls, "/?state=trouble&page=2")).texts
    assert "This page is past the end." in (await read(controls, "/?page=99")).texts


async def test_links_to_other_pages_and_orders_keep_the_filters():
    controls = FakeControls(status(*(zone(f"z{n}.") for n in range(200))))
    links = (await read(controls, "/?q=a%26b&role=secondary&sort=-serial&page=2")).links()
    queries = {zone_table.query_from(dict(parse_qsl(urlsplit(link).query))) for link in links if "#zones" in link}
    asked = ZoneQuery("a&b", role="secondary", order="serial", descending=True)
    assert {asked, asked._replace(start=100), asked._replace(start=150), asked._replace(descending=False)} <= queries


@pytest.mark.parametrize(
    ("path", "code", "why"),
    [
        ("/?page=0", 400, "page must be a number"),
        ("/?page=%C2%B2", 400, "page must be a number"),
        ("/?sort=size", 400, "sort must be one of urgency, name"),
        ("/?state=<b>", 400, "not '<b>'"),
        ("/zone", 400, "the name is empty"),
        ("/zone?name=absent", 404, "no zone absent."),
        ("/zone?name=example.com&change=9", 404, "does not have that change"),
    ],
)
async def test_a_bad_address_gets_a_page_that_says_why(path, code, why):
    assert why in "".join((await read(with_history(), path, code)).texts)


async def test_the_charts_have_a_bar_for_each_minute_and_totals():
    controls = FakeControls(status())
    counts = Counter({("queries", "UDP"): 600, ("responses", "NOERROR"): 590, ("responses", "BADVERS"): 10})
    controls.minutes = [Minute(counts, lag=7), Minute(Counter({("transfers", "in"): 2})), Minute(counts)]
    texts = set((await read(controls, "/")).texts)
    assert {"1,200 UDP", "peak 600 a minute", "20 BADVERS", "2 min ago: 590 NOERROR, 10 BADVERS"} <= texts
    assert {"1 min ago: 2 in", "This minute so far: 600 UDP", "peak 7s"} <= texts


async def test_a_zones_page_shows_its_timer_neighbours_caches_and_events():
    controls = FakeControls(busy_status())
    document = await read(controls, "/zone?name=example.com")
    assert {"still answering, expires in 5d 21h", "SOA expire: 7d", "192.0.2.2", "failing link"} <= set(document.texts)
    assert "TSIG BADTIME 6m ago: its clock is 412s ahead of ours" in document.texts
    assert document.all("label") == [{"for": document.all("progress")[0]["id"]}]
    texts = (await read(controls, "/zone?name=a.example")).texts
    assert {"192.0.2.9:53", "office", "confirmed serial 7, nothing waiting"} <= set(texts)
    assert "refresh failed" not in texts


async def test_names_records_and_errors_stay_text():
    controls = with_history([b"<script>alert(1)</script>\x1b"])
    (link,) = {link for link in (await read(controls, "/")).links() if "onerror" in link}
    document = await read(controls, f"/{link}")
    assert {MARKUP[:-1], "</text><a>", "refresh failed", '"<script>alert(1)</script>\\027"'} <= set(document.texts)
    assert (document.all("img"), len(document.all("script"))) == ([], 1)
    search = await read(controls, "/?q=" + quote('"><img src=x>'))
    assert (search.all("img"), search.all("input")[0]["value"]) == ([], '"><img src=x>')


@pytest.mark.parametrize("path", ["/zone?name=example.com", "/zone?name=example.com&change=1"])
async def test_private_records_are_shown_only_with_the_setting(path):
    controls = with_history([b"secret"])
    controls.public = False
    text = "".join((await read(controls, path)).texts)
    assert "secret" not in text and "http.show_private_records" in text
    assert '"secret"' in (await read(controls, path, show_private_records=True)).texts


async def test_a_large_change_has_its_own_page_and_a_huge_one_a_command():
    sizes = history.RECORDS_IN_LIST + 1, history.RECORDS_ALONE + 1
    controls = with_history(*([b"%d" % n for n in range(size)] for size in sizes))
    document = await read(controls, "/zone?name=example.com")
    assert (document.all("ins"), document.texts.count("Open this large change")) == ([], 2)
    assert len((await read(controls, "/zone?name=example.com&change=1")).all("ins")) == sizes[0] + 1
    assert "secondaryd diff example.com 1 2" in (await read(controls, "/zone?name=example.com&change=2")).texts


async def test_a_long_history_has_pages_and_outlives_a_trimmed_journal():
    controls = with_history(*[[b"x"]] * 14)
    del controls.steps[1]
    first, second = [await read(controls, f"/zone?name=example.com&page={page}") for page in (1, 2)]
    serials = [text for text in first.texts + second.texts if re.fullmatch(r"serial \d\d?", text)]
    assert serials == [f"serial {serial}" for serial in range(14, -1, -1)]
    assert [("Newer" in page.texts, "Older" in page.texts) for page in (first, second)] == [
        (False, True),
        (True, False),
    ]
    assert "the journal no longer has that version" in second.texts


async def test_events_are_in_the_logs_grammar():
    event = Event(time=0, level="info", event="starting", values={"compiled": True, "error": "no reply"})
    assert 'compiled=true error="no reply"' in (await read(FakeControls(status(events=[event])), "/")).texts


@pytest.mark.parametrize("path", ["/", "/zone?name=example.com"])
async def test_it_needs_nothing_from_outside_and_works_under_any_prefix(path):
    links = (await read(with_history([b"x"]), path)).links()
    assert "page.css" in links
    assert [link for link in links if "//" in link or link.startswith("/")] == []
