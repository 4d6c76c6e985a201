import itertools
import os
import random
import subprocess
from importlib.resources import files
from xml.etree import ElementTree

import pytest

from secondaryd.cli.demo.cluster import Cluster
from secondaryd.cli.demo.tour import DAEMONS
from secondaryd.cli.graph.text import to_dot, to_text
from secondaryd.control.web import drawing
from secondaryd.report.graph import DaemonReport, Graph, Node, graph_of
from secondaryd.status import CacheStatus, DownstreamStatus
from tests.control.fakes import FakeControls, control_socket, http_listener, primary, status, zone
from tests.harness.needs import needs
from tests.harness.ports import free_port
from tests.harness.servers import SECONDARYD, Knot, Zone
from tests.harness.workloads import apex, write_zone

ZONE = "graph.test."


def words(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def follower(name, *upstreams, **fields):
    return DaemonReport(name, [name], zone(ZONE, primaries=[primary(upstream) for upstream in upstreams], **fields))


def test_it_draws_the_samples_from_their_configurations_alone(cli, tmp_path):
    samples = files("secondaryd.cli.demo") / "samples"
    (tmp_path / "example.com.zone").write_text((samples / "example.com.zone").read_text())
    with Cluster(tmp_path) as cluster:
        cluster.write_configs({name: (samples / f"{name}.toml").read_text() for name in DAEMONS})
    code, out, _ = cli("graph", "example.com", *sorted(tmp_path.glob("*.toml")), "--no-probe")
    assert code == 0
    assert [line[:35].rstrip() for line in out.splitlines()] == [
        "primary",
        "└─▶ chain-1",
        "    └─▶ chain-2",
        "        ├─▶ loop-a",
        "        │   └─▶ loop-b",
        "        │       └─▶ loop-a",
        "        ├─▶ flushes resolver-1",
        "        │   └─▶ shares with resolve",
        "        └─▶ flushes resolver-2",
        "            └─▶ shares with resolve",
    ]
    assert "(closes a loop)" in out.splitlines()[5]


def test_it_joins_an_api_a_control_socket_and_a_foreign_server(cli, tmp_path):
    with Knot(tmp_path / "knot", [Zone(ZONE, write_zone(tmp_path / "zone", apex(ZONE, 8)))]) as knot:
        hidden = primary(f"127.0.0.1:{knot.serving().port}", name="hidden")
        near = status(zone(ZONE, primaries=[hidden], expires_in=7200), listen=["0.0.0.0:5300"])
        far = status(zone(ZONE, "expired", primaries=[primary("127.0.0.1:5300", error="REFUSED")]), listen=[])
        with http_listener(FakeControls(near)) as port, control_socket(tmp_path / "far", FakeControls(far)):
            out = cli("graph", ZONE, "far", f"near=http://127.0.0.1:{port}/").out
            assert "no daemon given has the zone" in cli("graph", "other", "far", f"http://127.0.0.1:{port}").err
            assert cli("graph", ZONE, "far", "--no-probe", "-o", "g.svg").code == 0
    assert words(out) == [
        "hidden serial 8, 7d left",
        "└─▶ near serial 7, current, 2h left",
        "└─▶ far serial 7, expired [link fails: REFUSED]",
    ]
    assert "expired" in ElementTree.parse(tmp_path / "g.svg").getroot().itertext()


def test_with_no_configuration_it_finds_the_daemon_as_other_commands_do(cli, tmp_path):
    with control_socket(tmp_path / "state", FakeControls(status(zone(ZONE)))):
        assert "serial 7, current" in cli("graph", ZONE, "--no-probe").out


def test_a_locale_without_arrows_is_no_error(tmp_path):
    (tmp_path / "config.toml").write_text('[zones.a]\nprimaries = "127.0.0.1:9"\n')
    environment = os.environ | {"PYTHONIOENCODING": "latin-1"}
    done = subprocess.run([*SECONDARYD, "graph", "a", "--no-probe"], cwd=tmp_path, env=environment, capture_output=True)
    assert (done.returncode, done.stderr, len(done.stdout.splitlines())) == (0, b"", 2)


def test_an_api_that_is_down_is_one_line(cli):
    url = f"http://127.0.0.1:{free_port()}"
    assert cli("graph", ZONE, url) == (1, "", f"{url}: connection refused\n")


def test_a_downstream_known_only_by_host_is_not_drawn_twice():
    seen = [DownstreamStatus(address=host, transferred_serial=7) for host in ("192.0.2.2", "192.0.2.3")]
    graph = graph_of([follower("192.0.2.1:53", downstreams=seen), follower("192.0.2.2:53", "192.0.2.1:53")])
    assert [node.title for node in graph.nodes.values()] == ["192.0.2.1:53", "192.0.2.2:53", "192.0.2.3"]


def test_the_svg_has_a_title_a_time_a_legend_and_whole_serials():
    cache = CacheStatus(name="office", protocol="expire", address="192.0.2.53:53", confirmed_serial=2026010101)
    to = DownstreamStatus(address="192.0.2.9:53", notified_serial=2026010101, transferred_serial=2026010100)
    graph = graph_of([DaemonReport("ns1", [], zone(ZONE, caches=[cache], downstreams=[to]))])
    texts = {text.text for text in drawing.document(graph, "Transfer graph of example", 86400).iter("text")}
    assert {"Transfer graph of example", "As of 1970-01-02 00:00:00 UTC", "cache flush", "needs attention"} <= texts
    assert {"confirmed serial 2026010101", "notified of serial 2026010101", "transferred serial 2026010100"} <= texts


def test_phrases_that_share_a_boxs_last_row_keep_their_comma():
    graph = Graph({"c": Node("office", ["unbound, /run/unbound.ctl, 5 waiting for 20s, connection refused"])})
    rows = [text.text for text in drawing.draw(graph, ZONE).iter("text")]
    assert rows == ["office", "unbound", "/run/unbound.ctl", "5 waiting for 20s, connection r…"]


def test_for_a_narrow_screen_primaries_are_above_the_daemon_and_the_others_below():
    to = [DownstreamStatus(address=address) for address in ("192.0.2.1:53", "192.0.2.9:53")]
    graph = graph_of([DaemonReport("ns1", [], zone(ZONE, primaries=[primary("192.0.2.1:53")], downstreams=to))])
    svg = drawing.draw_upright(graph, ZONE)
    boxes = sorted(svg.findall("g[@class='node']"), key=lambda node: float(node.find("rect").get("y")))
    assert [box.find("text").text for box in boxes] == ["192.0.2.1", "ns1", "192.0.2.9:53"]
    assert len(svg.findall("g[@class='edge']")) == 3
    assert float(svg.get("width")) < 320


def test_odd_names_stay_text_in_svg_and_dot():
    needs("dot")
    name = '"];<b>\\N&lt;'
    graph = graph_of([follower(name, "192.0.2.1:53")])
    ours = ElementTree.tostring(drawing.draw(graph, name))
    theirs = subprocess.run(["dot", "-Tsvg"], input=to_dot(graph, name).encode(), capture_output=True, check=True)
    for svg in ours, theirs.stdout:
        assert name in [text.text for text in ElementTree.fromstring(svg).findall(".//{*}text")]


@pytest.mark.parametrize("seed", range(30))
def test_any_graph_is_drawn_whole_with_no_box_on_another(seed):
    rng = random.Random(seed)
    names = [f"n{number}" for number in range(rng.randint(3, 9))]
    graph = graph_of([follower(name, *rng.sample(names, rng.randint(0, 3))) for name in names])
    text, svg = to_text(graph), drawing.draw(graph, ZONE)
    assert (text.count("serial 7"), text.count("─▶")) == (len(names), len(graph.edges))
    corners = [(float(box.get("x")), float(box.get("y"))) for box in svg.iter("rect")]
    assert len(corners) == len(names)
    for (x1, y1), (x2, y2) in itertools.combinations(corners, 2):
        assert abs(x1 - x2) > drawing.WIDTH or abs(y1 - y2) > drawing.HEIGHT
