"""A distribution server that is run through its API, between a customer's primary and real consumers."""

import json
import re
import stat
import subprocess
from http.client import HTTPConnection

import jsonschema
import pytest

from secondaryd.control.paths import command_paths
from tests.harness.client import KEY_NAME, KEY_SECRET, eventually, serial
from tests.harness.needs import find, needs
from tests.harness.ports import free_port
from tests.harness.servers import KINDS, Configured, Secondaryd, Zone, run_secondaryd
from tests.harness.workloads import apex, write_zone

CATALOG, SHOP = "fleet.invalid.", "shop.example."


class Distributor(Configured):
    def __init__(self, folder, edge_port):
        self.web = free_port()
        port = free_port()
        shared = f'notify = "127.0.0.1:{edge_port}"\nallow_transfer = "127.0.0.1"\n'
        text = (
            f'[server]\nlisten = "127.0.0.1:{port}"\nstate_dir = "state"\n'
            f'[http]\nlisten = "127.0.0.1:{self.web}"\ntoken_file = "tokens"\n'
            f'[zones."{CATALOG}"]\ncatalog = "produce"\n{shared}'
            f'[templates.customer]\nmember_of = "{CATALOG}"\n{shared}'
        )
        super().__init__(folder, text, port)
        self.edge_port = edge_port
        self.write("tokens", "first\n")

    def call(self, method, path, body=None, token="first"):
        connection = HTTPConnection("127.0.0.1", self.web, timeout=30)
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        response = connection.getresponse()
        text = response.read().decode()
        connection.close()
        assert KEY_SECRET not in text
        return response.status, text

    def up(self):
        self.until(lambda: self.cli("ready").returncode == 0)


@pytest.fixture
def customer(tmp_path):
    zone = Zone(SHOP, write_zone(tmp_path / "shop", apex(SHOP)), require_tsig=True)
    with Secondaryd(tmp_path / "customer", [zone]) as primary:
        key = {"name": KEY_NAME, "algorithm": "hmac-sha256", "secret": KEY_SECRET}
        yield {"primaries": [f"127.0.0.1:{primary.serving().port}"], "template": "customer", "key": key}


@pytest.fixture
def hub(tmp_path):
    with Distributor(tmp_path / "hub", free_port()) as server:
        server.up()
        yield server
    assert KEY_SECRET not in server.log()
    assert "Traceback" not in server.log()


def nsd_reads_catalogs():
    """It asks the server itself, since the nsd-checkconf on the PATH may be of another release."""
    said = subprocess.run([find("nsd"), "-v"], capture_output=True, text=True)
    version = re.search(r"NSD version (\d+)\.(\d+)", said.stdout + said.stderr)
    return tuple(map(int, version.groups())) >= (4, 9)


def consumer(kind, folder, hub):
    catalog = Zone(CATALOG, primaries=[hub.port])
    options = extra = ""
    if kind == "bind":
        options = f'catalog-zones {{ zone "{CATALOG}" default-primaries {{ 127.0.0.1 port {hub.port}; }} '
        options += "in-memory yes min-update-interval 0; };"
    elif kind == "knot":
        catalog.extra = "    catalog-role: interpret\n    catalog-template: member"
        options = f"remote:\n  - id: hub\n    address: 127.0.0.1@{hub.port}\n"
        options += f'template:\n  - id: member\n    master: hub\n    storage: "{folder}"\n    zonefile-sync: -1\n'
    elif kind == "nsd":
        catalog.extra = "  catalog: consumer\n  catalog-member-pattern: member"
        extra = (
            f"pattern:\n  name: member\n  request-xfr: 127.0.0.1@{hub.port} NOKEY\n  allow-notify: 127.0.0.1 NOKEY\n"
        )
    else:
        catalog.extra = "catalog = true"
    return KINDS[kind](folder, [catalog], hub.edge_port, options=options, extra=extra)


@pytest.mark.parametrize("kind", KINDS)
def test_one_call_adds_a_customer_to_an_edge_and_another_removes_it(tmp_path, hub, customer, kind):
    needs(*KINDS[kind].programs)
    if kind == "nsd" and not nsd_reads_catalogs():
        pytest.skip("needs NSD 4.9 or later")
    with consumer(kind, tmp_path / "edge", hub) as edge:
        edge.listening()
        assert hub.call("PUT", f"/api/zones/{SHOP}", customer)[0] == 201
        assert hub.call("PUT", f"/api/zones/{SHOP}", customer)[0] == 200
        assert eventually(lambda: serial(edge.port, SHOP) == 1, 60)
        assert eventually(lambda: "behind" not in hub.cli("status", "--downstreams").stdout, 60)
        assert hub.call("DELETE", f"/api/zones/{SHOP}")[0] == 200
        assert eventually(lambda: serial(edge.port, SHOP, 5) is None, 60)


def test_a_key_lasts_across_a_crash_and_a_private_backup_and_is_never_shown(tmp_path, hub, customer):
    hub.call("PUT", f"/api/zones/{SHOP}", customer)
    hub.stop(kill=True)
    hub.start().up()
    assert hub.cli("refresh", SHOP).returncode == 0
    assert hub.cli("backup", tmp_path / "backup").returncode == 0
    assert not stat.S_IMODE((tmp_path / "backup").stat().st_mode) & 0o077
    hub.stop()
    (hub.folder / "state").rename(hub.folder / "lost")
    assert hub.cli("restore", tmp_path / "backup").returncode == 0
    hub.start().up()
    assert hub.call("POST", f"/api/zones/{SHOP}/retransfer")[0] == 200
    for path in "/", "/metrics", "/api/status", f"/api/zones/{SHOP}", f"/zone?name={SHOP}":
        assert hub.call("GET", path)[0] == 200
    assert KEY_SECRET not in hub.cli("status", SHOP).stdout


def test_the_api_shows_a_small_change_as_the_command_does(tmp_path, hub):
    file = write_zone(tmp_path / "shop", apex(SHOP))
    with Secondaryd(tmp_path / "customer", [Zone(SHOP, file)]) as primary:
        hub.call("PUT", f"/api/zones/{SHOP}", {"primaries": [f"127.0.0.1:{primary.serving().port}"]})
        for number, count in (1, 0), (2, 1), (3, 2000):
            write_zone(file, apex(SHOP, number) + "".join(f"h{n} A 192.0.2.1\n" for n in range(count)))
            assert primary.cli("reload").returncode == hub.cli("refresh", SHOP).returncode == 0
    code, text = hub.call("POST", f"/api/zones/{SHOP}/diff", {"start": 1, "end": 2})
    assert (code, json.loads(text)) == (200, hub.cli("diff", SHOP, "1", "2").stdout.splitlines())
    assert f"+h0.{SHOP}" in text
    code, text = hub.call("POST", f"/api/zones/{SHOP}/diff")
    assert code == 409 and "diff --server" in text


def test_bad_input_names_its_field_and_changes_nothing(hub, customer):
    for change, field in (
        ({"primaries": 5}, "primaries"),
        ({"primaries": ["no such remote"]}, "primaries"),
        ({"template": "absent"}, "template"),
        ({"owner": "a\nb"}, "owner"),
        ({"key": {"name": "k", "secret": "not base64!"}}, "key.secret"),
        ({"key": {"name": "k", "secret": "QUJD", "algorithm": "rot13"}}, "key.algorithm"),
        ({"file": "/etc/passwd"}, "file"),
    ):
        code, text = hub.call("PUT", f"/api/zones/{SHOP}", customer | change)
        assert (code, json.loads(text)["field"]) == (400, field)
    assert hub.call("PUT", "/api/zones/a..b", customer)[0] == 400
    assert hub.call("PUT", f"/api/zones/{SHOP}", {"owner": "x" * 70000})[0] == 413
    assert [zone["name"] for zone in hub.status()["zones"]] == [CATALOG]


def test_tokens_are_needed_and_a_reload_changes_them(hub):
    assert [hub.call("POST", "/api/drain", token=token)[0] for token in (None, "firs", "first")] == [401, 401, 200]
    assert hub.call("GET", "/readyz")[0] == 503
    hub.write("tokens", "")
    assert (hub.cli("check").returncode, hub.cli("reload").returncode) == (1, 1)
    assert "secondaryd_last_reload_successful 0" in hub.call("GET", "/metrics")[1]
    hub.write("tokens", "second\n")
    assert hub.call("POST", "/api/reload")[0] == 200
    assert hub.call("POST", "/api/undrain")[0] == 401
    remote = "--server", f"http://127.0.0.1:{hub.web}", "--token-file", hub.folder / "tokens"
    assert [run_secondaryd(name, *remote).returncode for name in ("ready", "undrain", "ready")] == [1, 0, 0]


def test_every_described_route_answers_as_it_is_described(hub, customer):
    description = json.loads(hub.call("GET", "/api/openapi.json")[1])
    assert {path.with_zone("{zone}") for path in command_paths()} <= set(description["paths"])
    bodies = {"/api/zones/{zone}": customer, "/api/add-zones": {"zones": {SHOP: customer}}}
    failed = set()
    for path, operations in description["paths"].items():
        if re.search("/(tail|restart)$", path):  # One never ends, and the other ends the process.
            continue
        for method, operation in operations.items():
            hub.call("PUT", f"/api/zones/{SHOP}", customer)
            hub.call("POST", f"/api/zones/{SHOP}/release")
            assert hub.call("POST", f"/api/zones/{SHOP}/refresh")[0] == 200
            body = bodies.get(path) if "requestBody" in operation else None
            code, text = hub.call(method.upper(), path.replace("{zone}", SHOP), body)
            responses = operation["responses"]
            ((media, content),) = responses.get(str(code), responses["default"])["content"].items()
            for document in [text] if media == "application/json" else text.splitlines():
                jsonschema.validate(json.loads(document), content["schema"] | {"components": description["components"]})
            assert code < 500 and "openapi.json has all routes" not in text, path
            failed |= {path} if code >= 400 else set()
    assert len(failed) < len(description["paths"]) / 3, failed
