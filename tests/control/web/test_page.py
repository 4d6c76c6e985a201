import os
import re
import subprocess
from html.parser import HTMLParser

from secondaryd.control.web import page
from secondaryd.status import Event
from tests.control.fakes import MARKUP, FakeControls, busy_status, http_listener, status, zone
from tests.harness.needs import needs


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


def browse(port, profile, seconds):
    """The page as Chromium holds it after some virtual seconds, and what its console said."""
    needs("chromium")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --no-proxy-server --enable-logging=stderr --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    only_loopback = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"
    options = [only_loopback, f"--user-data-dir={profile}", f"--virtual-time-budget={seconds * 1000}"]
    command = ["chromium", *flags.split(), *options, f"http://127.0.0.1:{port}/"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True)
    return Document(result.stdout), re.findall(r".*CONSOLE.*", result.stderr)


class Changing(FakeControls):
    """Reports one thing at first, and from then on whatever `later` gives."""

    async def status(self, zone):
        self.calls.append("status")
        return self.report if len(self.calls) == 1 else self.later()


def test_in_a_browser_the_page_updates_itself_and_markup_stays_text(tmp_path):
    controls = Changing(status(zone("early.example.")))
    controls.later = busy_status
    with http_listener(controls) as port:
        document, console = browse(port, tmp_path, seconds=30)
    assert console == []
    assert {MARKUP[:-1], "<b>bold</b>\\x1b[2J", "</text><a>", "secondaryd: zones are down"} <= set(document.texts)
    assert "early.example" not in document.texts
    assert (document.all("img"), document.all("b"), len(document.all("script"))) == ([], [], 1)
    assert len(document.all("svg")) == 6
    assert "hidden" in document.all("p")[0]


def test_in_a_browser_the_page_says_when_the_daemon_stops_answering(tmp_path):
    controls = Changing(status(zone("early.example.")))
    controls.later = None
    with http_listener(controls) as port:
        document, _ = browse(port, tmp_path, seconds=30)
    assert document.all("p")[0] == {"id": "stale"}
    assert "early.example" in document.texts


def test_it_shows_state_time_left_neighbours_and_events():
    texts = Document(page.render(busy_status()).decode()).texts
    assert {"still answering, expires in 5d 21h", "192.0.2.2", "192.0.2.9:53", "office", "refresh failed"} <= set(texts)
    assert "TSIG BADTIME 6m ago: its clock is 412s ahead of ours" in texts


def test_events_are_in_the_logs_grammar():
    event = Event(time=0, level="info", event="starting", values={"compiled": True, "error": "no reply"})
    texts = Document(page.render(status(events=[event])).decode()).texts
    assert 'compiled=true error="no reply"' in texts


def test_it_needs_nothing_from_outside():
    tags = Document(page.render(busy_status()).decode()).tags
    links = [attributes[name] for _, attributes in tags for name in ("href", "src") if name in attributes]
    assert "page.css" in links
    assert [link for link in links if "//" in link] == []


def test_of_ten_thousand_zones_it_shows_the_problem_and_finds_any_other():
    report = status(*(zone(f"z{n}.example.") for n in range(9999)), zone("zz.example.", "expired"))
    document = Document(page.render(report).decode())
    assert len(document.all("article")) == page.SHOWN_ZONES
    assert document.all("article")[0]["class"] == "zone critical"
    assert len(Document(page.render(report, "Z9998").decode()).all("article")) == 1


def test_a_zone_is_found_by_any_spelling_of_its_name():
    zones = status(zone("xn--bcher-kva.example."), zone("other.example."))
    for search in "bücher.example", "BÜCHER.example.", "büch", "bu\u0308cher", "xn--bcher":
        html = page.render(zones, search).decode()
        assert "xn--bcher-kva.example" in html and "other.example" not in html


def test_the_search_term_stays_text():
    document = Document(page.render(busy_status(), '"><img src=x>').decode())
    assert (document.all("img"), document.all("input")[0]["value"]) == ([], '"><img src=x>')
