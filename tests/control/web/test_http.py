import json
import socket
import subprocess
from collections import Counter
from http.client import HTTPConnection
from urllib.parse import quote

import pytest
import trio
from prometheus_client.parser import text_string_to_metric_families

from secondaryd.config.http import Http
from secondaryd.control.web import http
from secondaryd.control.web.routes import HttpRoutes
from secondaryd.report import figures
from secondaryd.report.overview import Census
from tests.control.fakes import MARKUP, FakeControls, busy_status, http_listener, metrics_of, status, zone
from tests.harness.client import eventually
from tests.harness.needs import needs


@pytest.fixture
def controls():
    return FakeControls(busy_status())


@pytest.fixture
def port(controls):
    with http_listener(controls, hosts=("NS1.example.net",)) as port:
        yield port


def get(port, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", port, timeout=30)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as response:
        return response.status, response.read()


def test_the_api_lists_problems_first(port):
    zones = json.loads(get(port, "/api/status")[1])["zones"]
    assert [zone["state"] for zone in zones] == ["expired", "retrying", "retrying", "current", "current", "current"]
    assert json.loads(get(port, "/api/zones")[1]) == zones


def test_one_zone_is_found_however_its_name_is_written(port):
    assert json.loads(get(port, "/api/zones/Example.COM")[1])["serial"] == 2041
    assert json.loads(get(port, "/api/zones/" + quote(MARKUP, safe=""))[1])["name"] == MARKUP
    assert len(json.loads(get(port, "/api/status?zone=example.com.")[1])["zones"]) == 1


@pytest.mark.parametrize(
    ("path", "code"),
    [("/api/zones/absent", 404), ("/api/zones/a..b", 400), ("/api/zones/", 400), ("/../page.css", 404), ("/x", 404)],
)
def test_a_bad_path_says_what_is_wrong(port, path, code):
    status, body = get(port, path)
    assert status == code
    assert json.loads(body)["error"]


def test_alive_is_not_ready(port, controls):
    assert get(port, "/readyz")[0] == 200
    controls.is_ready = False
    assert (get(port, "/healthz")[0], get(port, "/readyz")[0]) == (200, 503)


def test_it_is_not_healthy_with_an_unusable_store(port, controls):
    controls.fault = "the disk is full"
    code, *_, body = get(port, "/healthz")
    assert (code, json.loads(body)) == (503, {"error": "the disk is full"})


def test_it_is_read_only(port):
    assert [get(port, "/api/status", method)[0] for method in ("POST", "PUT", "DELETE")] == [405] * 3
    assert get(port, "/api/status", "HEAD") == (200, b"")


@pytest.mark.parametrize("host", ["localhost:1", "127.0.0.1", "[::1]:8053", "ns1.example.net.:80"])
def test_addresses_and_listed_names_are_answered(port, host):
    assert get(port, "/healthz", Host=host)[0] == 200


@pytest.mark.parametrize("host", ["other.example", "127.0.0.1.other.example", "localhost.other.example", "[", ""])
def test_another_name_for_our_address_is_refused(port, host):
    assert get(port, "/api/status", Host=host)[0] == 421


@pytest.mark.parametrize(("request_", "code"), [(b"\x16\x03\x01\r\n\r\n", b"400"), (b"GET /" + b"a" * 17000, b"431")])
def test_malformed_and_endless_requests_are_refused(port, request_, code):
    with socket.create_connection(("127.0.0.1", port)) as sock:
        sock.sendall(request_)
        assert sock.recv(12) == b"HTTP/1.1 " + code


def test_connections_past_the_bound_are_refused_until_one_ends(controls):
    def first_line():
        with socket.create_connection(("127.0.0.1", port)) as sock:
            sock.sendall(b"GET /healthz HTTP/1.0\r\n\r\n")
            return sock.recv(12)

    with http_listener(controls, max_connections=1) as port:
        with socket.create_connection(("127.0.0.1", port)):
            assert first_line() == b"HTTP/1.1 503"
        assert eventually(lambda: first_line() == b"HTTP/1.1 200")


def test_a_silent_client_is_dropped(port, monkeypatch):
    monkeypatch.setattr(http, "REQUEST_TIMEOUT", 0.01)
    with socket.create_connection(("127.0.0.1", port), timeout=30) as sock:
        assert sock.recv(1) == b""


@pytest.mark.parametrize("zone_metrics", ["all", "trouble"])
@pytest.mark.parametrize("path", ["/", "/metrics", "/api/status"])
async def test_a_costly_report_is_reused_for_a_while(autojump_clock, controls, path, zone_metrics):
    async def slow_status(zone):
        controls.calls.append("status")
        await trio.sleep(1)
        return controls.report

    controls.status = slow_status
    routes = HttpRoutes(controls, Http(zone_metrics=zone_metrics))
    for _ in range(5):
        await routes.get(path)
    assert len(controls.calls) == 1
    await trio.sleep(10)
    await routes.get(path)
    assert len(controls.calls) == 2


def test_metrics_carry_the_daemons_figures(port):
    families = text_string_to_metric_families(get(port, "/metrics")[1].decode())
    samples = {(s.name.removeprefix("secondaryd_"), *s.labels.values()): s.value for f in families for s in f.samples}
    expected = {
        ("queries_total", "udp"): 1000,
        ("responses_total", "NXDOMAIN"): 20,
        ("primary_transfers_total", "192.0.2.1:53"): 5,
        ("primary_failing_zones", "192.0.2.1:53"): 1,
        ("zone_expires_in_seconds", "gone.example."): 0,
        ("zone_serving", "gone.example."): 0,
        ("zone_serving", MARKUP): 1,
        ("zones", "retrying"): 2,
        ("fanout_confirmed_total", "office"): 40,
        ("resolver_hits_total",): 3,
    }
    assert {key: samples[key] for key in expected} == expected
    assert ("zone_expires_in_seconds", "own.example.") not in samples


@pytest.mark.parametrize(
    ("settings", "zones"),
    [({}, 3), ({"zone_query_metrics": True}, 3), ({"zone_metrics": "all"}, 3), ({"zone_metrics": "trouble"}, 1)],
)
async def test_every_zone_has_series_unless_fewer_are_asked_for(settings, zones):
    odd = r"a\"b\\."
    controls = FakeControls(status(zone("a."), zone("b."), zone(odd, "expired")))
    text = (await HttpRoutes(controls, Http(**settings)).get("/metrics")).body.decode()
    families = {family.name: family.samples for family in text_string_to_metric_families(text)}
    serving = {sample.labels["zone"]: sample.value for sample in families["secondaryd_zone_serving"]}
    assert (len(serving), serving[odd]) == (zones, 0)
    assert sum(sample.value for sample in families["secondaryd_zones"]) == 3


async def test_no_count_of_zones_ends_their_series():
    count = 100_001
    zones = figures.from_statuses([zone("a.")] * count)

    class Many(FakeControls):
        async def figures(self, with_queries):
            return figures.Figures(self.report, Census(states=Counter(current=count)), [zones])

    response = await HttpRoutes(Many(status()), Http()).get("/metrics")
    assert response.body.count(b"\nsecondaryd_zone_serving{") == count


def test_promtool_finds_nothing_wrong_with_the_metrics():
    needs("promtool")
    result = subprocess.run(["promtool", "check", "metrics"], input=metrics_of(busy_status()), capture_output=True)
    assert (result.returncode, result.stderr) == (0, b"")
