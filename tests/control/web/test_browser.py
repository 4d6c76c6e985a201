"""The page as an operator meets it. It is all one browser, whose timers run fifty times too fast."""

import os
import re
import signal
import threading
from contextlib import ExitStack

import pytest
import trio

from secondaryd.status import VersionInfo
from tests.control.fakes import MARKUP, FakeControls, busy_status, http_listener, status, zone
from tests.control.fakes import primary as primary_status
from tests.harness.browser import Browser
from tests.harness.client import KEY_NAME, notify, serial, to_text, values
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import SecondarydCache
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

HURRIED = "{ const wait = setTimeout; window.setTimeout = (then, delay) => wait(then, delay / 50); }"
IS_CURRENT = "document.getElementById('stale').hidden"
SHOP = "shop.test."


@pytest.fixture(scope="module")
def one_browser(tmp_path_factory):
    with Browser(tmp_path_factory.mktemp("profile")) as browser:
        browser.call("Page.addScriptToEvaluateOnNewDocument", source=HURRIED)
        yield browser


@pytest.fixture
def browser(one_browser):
    one_browser.complaints.clear()
    yield one_browser
    one_browser.open("about:blank")
    assert one_browser.complaints == []


def url(port, path=""):
    return f"http://{HOST}:{port}/{path}"


def in_trouble():
    return status(*(zone(f"z{n}.example.", "retrying", error="no reply in 2s") for n in range(3)))


def with_a_change():
    controls = FakeControls(status(zone("a.example.")))
    controls.versions = [VersionInfo(serial=7, state="earlier"), VersionInfo(serial=7, state="served", step=1)]
    return controls


def test_the_page_updates_itself_and_markup_stays_text(browser):
    controls = FakeControls(status(zone("early.example.")))
    with http_listener(controls) as port:
        browser.open(url(port))
        controls.report = busy_status()
        text = browser.shows("1 zone is down")
        browser.until("document.title === 'secondaryd: 1 zone is down'")
    assert MARKUP[:-1] in text and "<b>bold</b>\\x1b[2J" in text and "early.example" not in text
    counts = "['img', 'b', 'script', 'svg'].map(tag => document.querySelectorAll(tag).length)"
    assert browser.run(counts) == [0, 0, 1, 4]


def test_trouble_that_has_ended_goes_though_the_keyboard_is_in_it(browser):
    controls = FakeControls(in_trouble())
    with http_listener(controls) as port:
        browser.open(url(port))
        browser.tab_to("3 zones", most=10)
        controls.report = status(zone("z0.example."))
        assert "no reply" not in browser.shows("All is well")
        browser.tab_to("z0.example", most=15)


def test_a_selection_or_a_pause_holds_the_whole_page_and_it_says_so(browser):
    controls = FakeControls(status(zone("z0.example.")))
    with http_listener(controls) as port:
        browser.open(url(port))
        browser.run("getSelection().selectAllChildren(document.querySelector('h1'))")
        controls.report = in_trouble()
        text = browser.shows("Updates wait while text is selected. This page is not current")
        assert "All is well" in text and "no reply" not in text
        assert browser.run("document.title").startswith("Not current")
        browser.run("getSelection().removeAllRanges()")
        browser.shows("no reply")
        browser.until(f"{IS_CURRENT} && document.title === 'secondaryd: needs attention'")
        browser.run("document.getElementById('pause').click()")
        assert "Updates are paused. This page is not current" in browser.text()
        browser.run("document.getElementById('pause').click()")
        browser.until(IS_CURRENT)


@pytest.mark.parametrize("path", ["", "zone?name=a.example", "zone?name=a.example&change=1", "zone?name=absent"])
def test_every_page_and_its_title_say_when_the_daemon_has_stopped(browser, path):
    with http_listener(with_a_change()) as port:
        browser.open(url(port, path))
        text = browser.text("main")
    browser.shows("The daemon does not answer. This page is not current: it is as of 2", "#stale")
    assert browser.run("document.title").startswith("No answer")
    assert browser.text("main") == text


def test_a_daemon_that_hangs_is_noticed_before_the_request_times_out(browser):
    class Hanging(FakeControls):
        async def overview(self, query):
            await trio.to_thread.run_sync(may_answer.wait, abandon_on_cancel=True)
            return await super().overview(query)

    may_answer = threading.Event()
    may_answer.set()
    with http_listener(Hanging(status())) as port:
        browser.open(url(port))
        may_answer.clear()
        try:
            browser.shows("The daemon is slow to answer", "#stale")
        finally:
            may_answer.set()
        browser.until(IS_CURRENT)


def test_a_zones_page_follows_the_zone_as_it_goes_and_comes(browser):
    controls = with_a_change()
    with http_listener(controls) as port:
        browser.open(url(port, "zone?name=a.example&change=1"))
        assert browser.text("h1") == "From serial 7 to another version with that serial"
        before = controls.report
        controls.report = status()
        browser.shows("no zone a.example.")
        controls.report = before
        browser.shows("From serial 7")


def test_back_shows_the_filters_of_the_list_and_next_is_near(browser):
    with http_listener(FakeControls(status(*(zone(f"z{n}.") for n in range(120))))) as port:
        browser.open(url(port))
        browser.run("form = document.forms[0]; form.q.value = 'z1'; form.state.value = 'expired'; form.requestSubmit()")
        browser.until("location.search.includes('q=z1') && document.readyState === 'complete'")
        browser.run("history.back()")
        browser.until("!location.search && document.forms[0].q.value === '' && document.forms[0].state.value === ''")
        browser.open(url(port, "?sort=name"))
        for page in "51 to 100", "101 to 120":
            browser.tab_to("Next", most=12)
            browser.press("Enter")
            browser.shows(page)
            browser.until("document.readyState === 'complete'")


@pytest.mark.parametrize("path", ["", "zone?name=a.example"])
def test_on_a_phone_every_control_is_large_enough_for_a_finger(browser, path):
    controls = with_a_change()
    controls.report = busy_status()
    controls.report.zones += [zone(f"z{n}.") for n in range(60)]
    with http_listener(controls) as port:
        browser.open(url(port, path), width=375)
        sizes = browser.run(
            "[...document.querySelectorAll('a[href], button, input, select, summary')]"
            ".filter(one => one.checkVisibility())"
            ".map(one => [Math.min(one.offsetWidth, one.offsetHeight), one.textContent])"
        )
        assert browser.run("document.documentElement.scrollWidth") == 375
    assert len(sizes) > 5 and [one for one in sizes if one[0] < 44] == []


def secondary(folder, zones, http, *, port=None, options="", extra=""):
    extra = f'[http]\nlisten = "{HOST}:{http}"\n[limits]\nquery_timeout = 1\n{extra}'
    return Secondaryd(folder, zones, port, options=options, extra=extra)


def test_all_zones_of_a_frozen_primary_are_counted_at_once_and_a_removed_one_is_not_well(browser, tmp_path):
    names = [f"{first}.{second}.test." for first in ("b", "a") for second in ("zz", "mmmm", "a" * 40, "c")]
    timers = dict.fromkeys(names, "3600 600 604800 300") | {names[-1]: "3600 600 7200 300"}
    files = [Zone(name, write_zone(tmp_path / name, apex(name, 1, timers[name]))) for name in names]
    http = free_port()
    dead = free_port()
    with Secondaryd(tmp_path / "primary", files) as primary:
        primary.until(lambda: all(serial(primary.address, name) for name in names))
        zones = [Zone(name, primaries=[primary.port]) for name in names]
        with secondary(tmp_path / "ours", [*zones, Zone("lost.test.", primaries=[dead])], http) as ours:
            ours.until(lambda: all(serial(ours.address, name) for name in names))
            browser.open(url(http, "?sort=name"))
            browser.shows("has answered nothing", "#primaries")
            ours.zones = zones
            ours.reload()
            assert re.search(rf":{dead}\s.*no zone lists it any more", browser.shows("All is well"))
            listed = browser.run("[...document.querySelectorAll('.zones td a')].map(one => one.textContent + '.')")
            assert listed == sorted(names)

            for pid in primary.pids():
                os.kill(pid, signal.SIGSTOP)
            notify(ours.address, names[0])
            trouble = browser.shows("8 zones: ", "#trouble")
            assert "no reply in 1s" in trouble and re.search("7 current; the first expires in 1h 5", trouble)
            assert names[-1][:-1] in trouble
            assert browser.run("document.querySelectorAll('.zones .state.ok').length") == 0
            said = ours.cli("status").stdout
            assert "8 zones cannot be renewed without it; the first expires in 1h 5" in said
            for pid in primary.pids():
                os.kill(pid, signal.SIGCONT)
            browser.shows("All is well")


def test_a_primary_that_refuses_one_zone_says_how_many_depend_on_it(browser, tmp_path):
    file = write_zone(tmp_path / "zone", apex(SHOP, 1))
    http = free_port()
    with Secondaryd(tmp_path / "primary", [Zone(SHOP, file)]) as primary:
        primary.serving()
        zones = [Zone(name, primaries=[primary.port]) for name in (SHOP, "absent.test.")]
        with secondary(tmp_path / "ours", zones, http) as ours:
            ours.serving()
            browser.open(url(http))
            browser.shows("fails for 1 of the 2 zones that list it", "#primaries")


def test_the_page_names_who_rolled_back_and_gives_the_commands_advice_which_works(browser, tmp_path):
    file = write_zone(tmp_path / "zone", apex(SHOP, 1) + "www A 192.0.2.1\n")
    http, edge_port = free_port(), free_port()
    with ExitStack() as stack:
        primary = stack.enter_context(Secondaryd(tmp_path / "primary", [Zone(SHOP, file)]))
        hub_zone = Zone(SHOP, primaries=[primary.port], notify=[edge_port])
        hub = Secondaryd(tmp_path / "hub", [hub_zone], options='identity = "hub"')
        remote = f'[remotes.hub]\naddress = "{to_text(hub.address)}"\nkey = "{KEY_NAME}"\nfollow_rollback = true'
        following = [Zone(SHOP, extra='primaries = ["hub"]')]
        edge = secondary(tmp_path / "edge", following, http, port=edge_port, options='identity = "edge"', extra=remote)
        stack.enter_context(hub)
        stack.enter_context(edge).serving(SHOP, 1)

        def push(number, address):
            write_zone(file, apex(SHOP, number) + f"www A {address}\n")
            assert primary.cli("reload").returncode == 0
            notify(hub.address, SHOP)

        def commands():
            return browser.run("[...document.querySelectorAll('#trouble .command')].map(one => one.textContent)")

        push(2, "203.0.113.66")
        edge.serving(SHOP, 2)
        printed = hub.cli("rollback", SHOP).stdout
        assert printed.endswith("Mend the zone on the primary, then run: secondaryd release shop.test\n")
        edge.serving(SHOP, 1)
        assert edge.cli("hold", SHOP).returncode == 0
        browser.open(url(http))
        trouble = browser.shows("rolled back by hub, and held on this server too", "#trouble")
        assert "Mend the zone on the primary, then run on hub: secondaryd release shop.test" in trouble
        assert "`" not in browser.text("main") and browser.text(".host") == "edge"
        on_hub, here = commands()
        steps = [line for line in edge.cli("status", SHOP).stdout.splitlines() if "next step" in line]
        assert [step.rpartition(": ")[2] for step in steps] == [on_hub, here]
        assert here == "secondaryd release shop.test --local"

        push(3, "192.0.2.3")
        assert hub.cli(*on_hub.split()[1:]).returncode == 0
        outlasted = "hub has released it, but this server's own hold stays"
        browser.shows(outlasted, "#trouble")
        (here,) = commands()
        browser.open(url(http, f"zone?name={SHOP}"))
        assert outlasted in browser.text("#title") and here in browser.text("#title")
        assert outlasted in edge.cli("status", SHOP).stdout
        assert edge.status(SHOP)["zones"][0]["next_step"].endswith(here)
        assert edge.cli(*here.split()[1:]).returncode == 0
        edge.serving(SHOP, 3)
        assert values(edge.address, f"www.{SHOP}", "A") == {"192.0.2.3"}


def test_a_held_zone_that_has_expired_blames_no_primary(browser):
    answering = primary_status("192.0.2.1:53", serial=8, success_ago=1)
    held = zone("a.example.", "expired", expires_in=0, held="hold", held_ago=9, primaries=[answering])
    with http_listener(FakeControls(status(held))) as port:
        browser.open(url(port, "zone?name=a.example"))
        title = browser.text("#title")
    assert "SERVFAIL while it is held" in title and "is reached" not in title
    assert "secondaryd release a.example" in title


def test_a_frozen_cache_is_only_silent_and_a_private_zones_errors_quote_no_record(browser, tmp_path):
    file = write_zone(tmp_path / "zone", apex(SHOP, 1) + "secret.elsewhere. A 192.0.2.1\n")
    other = write_zone(tmp_path / "other", apex("other.test.", 1))
    http = free_port()
    with SecondarydCache(tmp_path / "cache", "other.test.", free_port()) as cache:
        cache.listening()
        zones = [Zone(SHOP, file), Zone("other.test.", other, extra='caches = ["office"]')]
        extra = f"[caches.office]\n{cache.as_cache()}timeout = 1\n"
        with secondary(tmp_path / "ours", zones, http, extra=extra) as ours:
            ours.serving(SHOP, 1)
            browser.open(url(http))
            browser.shows("confirmed serial 1", "#caches")
            for pid in cache.pids():
                os.kill(pid, signal.SIGSTOP)
            write_zone(file, apex(SHOP, 2) + "www A secret\n")
            write_zone(other, apex("other.test.", 2))
            ours.reload()
            browser.shows("no reply", "#caches")
            front = browser.shows(f"{file}:6: not shown for a private zone")
            assert "EXPIRE" not in front and "secret" not in front
            for path in f"zone?name={SHOP}", "api/status", "api/zones", f"api/zones/{SHOP}":
                browser.open(url(http, path))
                assert "secret" not in browser.shows("not shown for a private zone")
            report = ours.status()
            assert any("secret" in (one["error"] or "") for one in report["zones"])
            assert not report["caches"][0]["unsupported"]
