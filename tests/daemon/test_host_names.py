"""A daemon whose primary has a host name, and whose settings come from an environment that the commands lack."""

import json

from tests.daemon.conftest import ZONE
from tests.harness.client import KEY_NAME, KEY_SECRET, serial
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured
from tests.net.certificates import Authority


def test_a_named_primary_is_followed_over_tls_and_the_commands_reach_it(tmp_path, zone_file, monkeypatch):
    ca = Authority(tmp_path)
    cert, key = ca.issue("localhost")
    port, tls_port, our_port = free_port(), free_port(), free_port()
    keys = f'keys.{KEY_NAME}.secret = {{ env = "XFR_SECRET" }}'
    upstream = f"""{keys}
        server.listen = "{HOST}:{port}"
        server.listen_tls = "{HOST}:{tls_port}"
        server.tls_cert = "{cert}"
        server.tls_key = "{key}"
        zones."{ZONE}" = {{ file = "{zone_file}", allow_transfer = "key:{KEY_NAME}" }}"""
    downstream = f"""{keys}
        server.listen = "{HOST}:{our_port}"
        remotes.up = {{ address = "localhost:{tls_port}", tls = true, tls_ca = "{ca.path}", key = "{KEY_NAME}" }}
        zones."{ZONE}".primaries = ["up", "localhost:{port}"]"""
    monkeypatch.setenv("XFR_SECRET", KEY_SECRET)
    with Configured(tmp_path / "up", upstream, port), Configured(tmp_path / "ours", downstream, our_port) as ours:
        monkeypatch.delenv("XFR_SECRET")
        ours.until(lambda: serial(ours.address, ZONE) == 1)
        trace = ours.cli("trace", f"www.{ZONE}", "--json")
        assert [line["state"] for line in json.loads(trace.stdout)] == ["current"] * 3
        assert "not set: XFR_SECRET" in trace.stderr
        assert f"({HOST})  1" in ours.cli("probe", ZONE, f"localhost:{tls_port}").stdout
        assert ours.cli("check").stderr.count("XFR_SECRET is not set") == 1
