import json

import pytest
import trio

from secondaryd.config.http import Http
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.report.readable import span
from secondaryd.status import CacheStatus, ResolverStatus
from tests.control.fakes import FakeControls, busy_status, control_socket, metrics_of, status, zone


@pytest.fixture
def controls(tmp_path):
    (tmp_path / "config.toml").write_text('[server]\nstate_dir = "state"\n')
    with control_socket(tmp_path / "state", FakeControls(busy_status())) as controls:
        yield controls


def test_it_says_why_a_zone_is_not_refreshing(cli, controls):
    assert cli("status", "Example.com").out.splitlines() == [
        "example.com  retrying: still answering, expires in 5d 21h",
        "  serial        2041 served, 2042 announced",
        "  records       12",
        "  last success  1d 3h ago, IXFR from 192.0.2.1",
        "  next attempt  in 4m",
        "  192.0.2.1     TSIG BADTIME 6m ago: its clock is 412s ahead of ours",
        "  192.0.2.2     connection refused 6m ago",
    ]


def test_the_overview_shows_transfers_caches_and_the_resolver(cli, controls):
    out = cli("status").out
    assert "6 zones: 1 expired, 2 retrying, 3 current" in out
    assert "AXFR from 192.0.2.1: 400,000 records, 20.0 MB (about 40%) in 3s" in out
    assert "unbound 192.0.2.53:8953: confirmed serial 7, nothing waiting" in out
    assert "127.0.0.1:5301: 5 cached" in out


def test_a_peers_text_cannot_steer_the_terminal(cli, controls):
    assert "<b>bold</b>\\x1b[2J" in cli("status").out


@pytest.mark.parametrize(
    ("state", "code"), [("current", 0), ("loading", 1), ("retrying", 1), ("expired", 2), ("failed", 2)]
)
def test_the_exit_code_is_that_of_the_worst_zone(cli, controls, state, code):
    controls.report = status(zone("fine."), zone("other.", state))
    assert [cli("status", *more).code for more in ([], ["--json"], ["other"], ["fine"])] == [code, code, code, 0]


def test_a_failing_cache_is_a_warning_and_a_busy_one_is_not(cli, controls):
    cache = CacheStatus(name="office", protocol="expire", address="192.0.2.53:53", backlog=3, lag=70)
    controls.report = status(zone("a.", caches=[cache]))
    assert cli("status").code == 0
    cache.error, cache.error_ago = "no reply in 2s", 5
    code, out, _ = cli("status")
    assert code == 1
    assert "cache office: 3 waiting for 1m 10s, no reply in 2s, 5s ago" in out


def test_an_unknown_zone_or_an_absent_daemon_is_code_3(cli, controls):
    assert cli("status", "absent") == (3, "", "no zone absent.\n")
    code, _, err = cli("status", "--state-dir", "elsewhere")
    assert code == 3
    assert "not running" in err


def test_ten_thousand_zones_fit_a_screen_with_problems_first(cli, controls):
    troubled = [zone("later.", "retrying"), zone("sooner.", "retrying", expires_in=5), zone("zz.", "expired")]
    controls.report = status(*(zone(f"a{n}.") for n in range(9997)), *troubled)
    lines = cli("status").out.splitlines()
    assert [line.split()[0] for line in lines[4:8]] == ["zz", "sooner", "later", "a0"]
    assert lines[-1] == "... and 9,960 zones: 9,960 current (--all lists them)"
    assert len(cli("status", "--all").out.splitlines()) == 10_004
    assert len(json.loads(cli("status", "--json").out)["zones"]) == 10_000


@pytest.mark.parametrize(
    ("seconds", "text"), [(-1, "0s"), (0.9, "0s"), (61, "1m 1s"), (3605, "1h"), (86399, "23h 59m"), (86460, "1d")]
)
def test_spans_are_rounded_down(seconds, text):
    assert span(seconds) == text


def test_current_zones_do_not_hide_that_no_worker_answers(cli, controls):
    controls.report = status(zone("fine."), workers=0)
    code, out, _ = cli("status")
    assert code == 2
    assert "no worker is running" in out


def test_a_resolver_that_does_not_respond_is_critical_everywhere(cli, controls):
    controls.report = status(zone("fine."), resolver=ResolverStatus(listen=["127.0.0.1:5301"], responding=False))
    code, out, _ = cli("status")
    assert (code, out.splitlines()[-1]) == (2, "resolver  127.0.0.1:5301: its process is not responding")
    assert b"secondaryd_resolver_up 0.0" in metrics_of(controls.report)
    assert b"the resolver is down" in trio.run(HttpRoutes(controls, Http()).get, "/").body


@pytest.mark.parametrize(("left", "code"), [(2 * 86400, 0), (86400, 1)])
def test_a_zone_that_is_low_on_time_is_a_warning_though_every_refresh_succeeds(cli, controls, left, code):
    controls.report = status(zone("low.", expires_in=left))
    results = cli("status"), cli("status", "low")
    assert [(one.code, "little time is left" in one.out) for one in results] == [(code, bool(code))] * 2
