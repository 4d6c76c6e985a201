"""Zone transfer over TLS (RFC 9103), with BIND, NSD and kdig at the other end."""

import socket
import ssl
import subprocess
from contextlib import suppress

import dns.message
import dns.query
import dns.rcode
import pytest

from tests.daemon.conftest import ZONE
from tests.harness.client import KEY_NAME, KEY_SECRET, notify, serial, transfer, values
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Bind, Configured, Nsd, Zone
from tests.harness.workloads import apex, write_zone
from tests.net.certificates import Authority

KEY = f'[keys.{KEY_NAME}]\nsecret = "{KEY_SECRET}"\n'


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


@pytest.fixture
def tls_port():
    return free_port()


@pytest.fixture
def our_primary(tmp_path, zone_file, ca, tls_port):
    def make(rule="127.0.0.1", tls_only="true"):
        (cert, key), port = ca.issue("primary.test"), free_port()
        text = f"""{KEY}
            [server]
            listen = "{HOST}:{port}"
            listen_tls = "{HOST}:{tls_port}"
            tls_cert = "{cert}"
            tls_key = "{key}"
            tls_client_ca = "{ca.path}"
            [zones."{ZONE}"]
            file = "{zone_file}"
            allow_transfer = "{rule}"
            transfer_tls_only = {tls_only}"""
        return Configured(tmp_path / "ours", text, port)

    return make


def our_secondary(folder, tls_port, **settings):
    port, remote = free_port(), "".join(f'{name} = "{value}"\n' for name, value in settings.items())
    text = f"""{KEY}
        [server]
        listen = "{HOST}:{port}"
        [remotes.primary]
        address = "{HOST}:{tls_port}"
        tls = true
        {remote}
        [zones."{ZONE}"]
        primaries = "primary\""""
    return Configured(folder / "ours", text, port)


def bind_tls(ca, name, *settings):
    cert, key = ca.issue(name)
    return f'tls secure {{ cert-file "{cert}"; key-file "{key}"; {" ".join(settings)} }};\n'


def bind_primary(folder, zone_file, ca, tls_port, *settings):
    listen = f"listen-on port {tls_port} tls secure {{ {HOST}; }};"
    zones = [Zone(ZONE, zone_file, require_tsig=True)]
    return Bind(folder / "bind", zones, options=listen, extra=bind_tls(ca, "primary.test", *settings))


def serves(server, wanted=1):
    server.until(lambda: serial(server.port, ZONE) == wanted, f"never served {wanted}")
    return server


def change(primary, zone_file):
    write_zone(zone_file, apex(ZONE, 2) + "www A 192.0.2.2\n")
    primary.reload()
    serves(primary, 2)


def test_we_take_axfr_and_ixfr_from_bind_over_mutual_tls(tmp_path, zone_file, ca, tls_port):
    cert, key = ca.issue("secondary.test")
    settings = {"tls_ca": ca.path, "tls_name": "primary.test", "tls_cert": cert, "tls_key": key, "key": KEY_NAME}
    with bind_primary(tmp_path, zone_file, ca, tls_port, f'ca-file "{ca.path}";') as bind:
        with serves(bind) and our_secondary(tmp_path, tls_port, **settings) as ours:
            serves(ours)
            change(bind, zone_file)
            assert ours.cli("refresh", ZONE).returncode == 0
            assert values(ours.port, f"www.{ZONE}", "A") == {"192.0.2.2"}
            assert ours.logs("kind=IXFR")


@pytest.mark.parametrize(
    ("fault", "complaint"),
    [("other name", "impostor.test"), ("other authority", "certificate"), ("no client certificate", "certificate")],
)
def test_we_take_nothing_when_a_certificate_check_fails(tmp_path, zone_file, ca, tls_port, fault, complaint):
    trusted = Authority(tmp_path, "other") if fault == "other authority" else ca
    name = "impostor.test" if fault == "other name" else "primary.test"
    demands = [f'ca-file "{ca.path}";'] * (fault == "no client certificate")
    with bind_primary(tmp_path, zone_file, ca, tls_port, *demands) as bind:
        with serves(bind) and our_secondary(
            tmp_path, tls_port, tls_ca=trusted.path, tls_name=name, key=KEY_NAME
        ) as ours:
            ours.until(lambda: "primary failed" in ours.log())
            zone = ours.status(ZONE)["zones"][0]
    assert (zone["state"], zone["serial"]) == ("failed", None)
    assert complaint in zone["error"]


def test_bind_takes_axfr_and_ixfr_from_us_over_mutual_tls(tmp_path, zone_file, ca, tls_port, our_primary):
    settings = bind_tls(ca, "secondary.test", f'ca-file "{ca.path}";', 'remote-hostname "primary.test";')
    settings += f'zone "{ZONE}" {{ type secondary; file "db"; primaries {{ {HOST} port {tls_port} tls secure; }}; }};'
    with (
        our_primary("tls:secondary.test") as ours,
        serves(ours) and Bind(tmp_path / "bind", [], extra=settings) as bind,
    ):
        serves(bind)
        change(ours, zone_file)
        notify(bind.port, ZONE)
        assert values(serves(bind, 2).port, f"www.{ZONE}", "A") == {"192.0.2.2"}
        ours.until(lambda: "kind=IXFR client=127.0.0.1 serial=2 tls=true" in ours.log())


def test_nsd_takes_a_zone_from_us_over_tls_with_tsig(tmp_path, ca, tls_port, our_primary):
    """NSD 4.6 offers no ALPN token, so a "tls:" rule or transfer_tls_only would refuse it."""
    cert, key = ca.issue("secondary.test")
    settings = f"""tls-auth:
  name: secure
  auth-domain-name: primary.test
  client-cert: "{cert}"
  client-key: "{key}"
zone:
  name: "{ZONE}"
  request-xfr: {HOST}@{tls_port} {KEY_NAME} secure
"""
    nsd = Nsd(tmp_path / "nsd", [], options=f'  tls-cert-bundle: "{ca.path}"', extra=settings)
    with our_primary(f"key:{KEY_NAME}", tls_only="false") as ours, serves(ours) and nsd:
        nsd.until(lambda: values(nsd.port, f"www.{ZONE}", "A") == {"192.0.2.1"})


def test_kdig_gets_a_transfer_only_with_a_listed_certificate(tmp_path, ca, tls_port, our_primary):
    needs("kdig")

    def kdig(rtype, *identity):
        files = [f"+tls-{kind}file={path}" for kind, path in zip(("cert", "key"), identity, strict=False)]
        command = ["kdig", f"@{HOST}", "-p", str(tls_port), f"+tls-ca={ca.path}", "+tls-hostname=primary.test", *files]
        result = subprocess.run([*command, "+retry=0", "+timeout=20", ZONE, rtype], capture_output=True, text=True)
        return result.stdout + result.stderr

    with our_primary("tls:secondary.test") as ours:
        serves(ours).until(lambda: "info ready" in ours.log())
        assert "192.0.2.1" in kdig("AXFR", *ca.issue("secondary.test"))
        assert "REFUSED" in kdig("AXFR", *ca.issue("stranger.test"))
        assert "REFUSED" in kdig("AXFR")
        assert "hostmaster" not in kdig("AXFR", *Authority(tmp_path, "other").issue("secondary.test"))
        assert "hostmaster" in kdig("SOA")


def test_the_log_says_why_a_client_certificate_is_turned_away(tmp_path, ca, tls_port, our_primary):
    context = ssl.create_default_context(cafile=ca.path)
    context.load_cert_chain(*Authority(tmp_path, "other").issue("secondary.test"))
    context.set_alpn_protocols(["dot"])
    with our_primary("tls:secondary.test") as ours:
        serves(ours)
        with socket.create_connection((HOST, tls_port), 20) as plain:
            with context.wrap_socket(plain, server_hostname="primary.test") as secured:
                secured.sendall(dns.message.make_query(ZONE, "AXFR").to_wire(prepend_length=True))
                assert secured.recv(1 << 16)[5] & 15 == dns.rcode.REFUSED
                ours.until(lambda: 'allow_transfer" tls="its certificate does not verify' in ours.log())


def test_a_key_is_enough_for_a_client_whose_certificate_we_do_not_trust(tmp_path, ca, tls_port, our_primary):
    needs("kdig")
    cert, key = Authority(tmp_path, "other").issue("secondary.test")
    command = ["kdig", f"@{HOST}", "-p", str(tls_port), f"+tls-certfile={cert}", f"+tls-keyfile={key}", "+timeout=20"]
    command += ["-y", f"hmac-sha256:{KEY_NAME}:{KEY_SECRET}", ZONE, "AXFR"]
    with our_primary(f"key:{KEY_NAME}") as ours:
        serves(ours).until(lambda: "info ready" in ours.log())
        assert "192.0.2.1" in subprocess.run(command, capture_output=True, text=True).stdout


def test_a_transfer_needs_tls_1_3_and_the_alpn_token(ca, tls_port, our_primary):
    def rcode(alpn, version=ssl.TLSVersion.TLSv1_3):
        context = ssl.create_default_context(cafile=ca.path)
        context.maximum_version = version
        context.set_alpn_protocols(alpn)
        with suppress(ssl.SSLError, ConnectionError), socket.create_connection((HOST, tls_port), 20) as plain:
            with context.wrap_socket(plain, server_hostname="primary.test") as secured:
                secured.sendall(dns.message.make_query(ZONE, "AXFR").to_wire(prepend_length=True))
                return secured.recv(1 << 16)[5] & 15
        return None

    with our_primary() as ours:
        assert transfer(serves(ours).port, ZONE) == []
        assert [rcode(["dot"]), rcode([]), rcode(["h2"])] == [dns.rcode.NOERROR, dns.rcode.REFUSED, dns.rcode.REFUSED]
        assert rcode(["dot"], ssl.TLSVersion.TLSv1_2) is None
        assert ours.logs("only with the ALPN token", 2)
        assert ours.log().count("only with the ALPN token") == 2
        assert "Traceback" not in ours.log()
