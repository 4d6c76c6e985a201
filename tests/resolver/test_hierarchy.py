"""Real clients against the resolver, over a signed root, TLD and zone on loopback."""

import subprocess
import time
from contextlib import ExitStack
from types import SimpleNamespace

import dns.dnssec
import dns.zone
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from tests.harness.client import eventually, values
from tests.harness.needs import needs
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Configured, Nsd, Secondaryd, Zone
from tests.harness.workloads import write_zone
from tests.net.certificates import Authority

ROOT, TLD, FIRST, SECOND = (f"127.0.0.{number}" for number in (11, 12, 13, 14))
KEYS = {zone: ec.generate_private_key(ec.SECP256R1()) for zone in (".", "tld.", "zone.tld.", "moved.tld.")}
DNSKEYS = {zone: dns.dnssec.make_dnskey(key.public_key(), 13, 257) for zone, key in KEYS.items()}


def ds(zone):
    return dns.dnssec.make_ds(zone, DNSKEYS[zone], "SHA256")


def signed(path, origin, host, records, serial=1):
    apex = f"$TTL 86400\n@ SOA ns hostmaster {serial} 3600 600 604800 3600\n@ NS ns\nns A {host}\n"
    zone = dns.zone.from_text(apex + records, origin, relativize=False)
    dns.dnssec.sign_zone(zone, keys=[(KEYS[origin], DNSKEYS[origin])], inception=time.time() - 3600, lifetime=10**6)
    return write_zone(path, zone.to_text().replace("192.0.2.65", "192.0.2.66"))  # So one signature is wrong.


def delegation(zone, host, server="ns"):
    return f"{zone} NS {server}.{zone}\n{server}.{zone} A {host}\n{zone} DS {ds(zone)}\n"


def tld(folder, serial, moved=(FIRST, "ns"), address="192.0.2.1"):
    records = delegation("zone.tld.", FIRST) + delegation("moved.tld.", *moved) + f"www A {address}\n"
    return signed(folder / "tld.zone", "tld.", TLD, records, serial)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """The TLD's server is ours, and flushes the resolver over HTTPS with a client certificate."""
    folder = tmp_path_factory.mktemp("hierarchy")
    port, plain, tls, https = (free_port() for _ in range(4))
    ca = Authority(folder)
    (cert, key), (client_cert, client_key) = ca.issue("resolver.test"), ca.issue("registry.test")
    (folder / "hints").write_text(f". 3600 NS ns.\nns. 3600 A {ROOT}\n")
    (folder / "anchor").write_text(f". IN DS {ds('.')}\n")
    (folder / "delv.conf").write_text(
        f'trust-anchors {{ . static-ds {ds(".").key_tag} 13 2 "{ds(".").digest.hex()}"; }};'
    )
    formats = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "tld.pem").write_bytes(KEYS["tld."].private_bytes(*formats))
    resolver = f"""[resolver]
listen = ["{HOST}:{plain}"]
listen_tls = ["{HOST}:{tls}"]
listen_https = ["{HOST}:{https}"]
tls_cert = "{cert}"
tls_key = "{key}"
tls_client_ca = "{ca.path}"
root_hints = "../hints"
referral_port = {port}
trust_anchors = ["../anchor"]
expire_senders = [{{ zones = ["tld"], client_name = "registry.test" }}, {{ zones = ["tld"], dnssec = true }}]
"""
    caches = f"""[caches.certified]
address = "{HOST}:{https}"
transport = "https"
tls_ca = "{ca.path}"
tls_cert = "{client_cert}"
tls_key = "{client_key}"
[caches.open]
address = "{HOST}:{plain}"
"""
    records = "www A 192.0.2.1\nforged A 192.0.2.65\nalias CNAME www.tld.\n*.wild TXT wild\n"
    zones = {
        ROOT: [Zone(".", signed(folder / "root.zone", ".", ROOT, delegation("tld.", TLD)))],
        FIRST: [
            Zone("zone.tld.", signed(folder / "zone.zone", "zone.tld.", FIRST, records)),
            Zone("moved.tld.", signed(folder / "first.zone", "moved.tld.", FIRST, "* TXT first\n")),
        ],
        SECOND: [Zone("moved.tld.", signed(folder / "second.zone", "moved.tld.", SECOND, "* TXT second\n"))],
    }
    with ExitStack() as stack:
        servers = [stack.enter_context(Nsd(folder / host, zones[host], port, host=host)) for host in zones]
        own = [Zone("tld.", tld(folder, 1), extra='caches = ["certified"]')]
        registry = stack.enter_context(Secondaryd(folder / "tld", own, port, host=TLD, extra=caches))
        cache = stack.enter_context(Configured(folder / "resolver", resolver, plain))
        for server in *servers, registry:
            server.serving()
        cache.until(lambda: values(plain, "www.zone.tld", "A"))
        yield SimpleNamespace(folder=folder, plain=plain, tls=tls, https=https, ca=ca.path, registry=registry)
        assert "internal error" not in cache.log()


def run(program, port, *arguments):
    needs(program)
    command = [program, f"@{HOST}", "-p", str(port), *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=60).stdout


@pytest.mark.parametrize(
    ("question", "expected"),
    [
        ("www.zone.tld A", "; fully validated"),
        ("alias.zone.tld A", "; fully validated"),
        ("any.wild.zone.tld TXT", "; fully validated"),
        ("www.zone.tld AAAA", "; negative response, fully validated"),
        ("absent.zone.tld A", "; negative response, fully validated"),
        ("absent A", "; negative response, fully validated"),
        ("forged.zone.tld A", "resolution failed"),
    ],
)
def test_delv_validates_what_we_give(world, question, expected):
    for _ in range(3):
        assert expected in run("delv", world.plain, "-a", world.folder / "delv.conf", *question.split())


def test_kdig_over_tls(world):
    options = f"+tls-ca={world.ca}", "+tls-hostname=resolver.test"
    output = run("kdig", world.tls, *options, "+keepopen", "www.zone.tld", "forged.zone.tld")
    assert "TLS1.3" in output and "192.0.2.1" in output and " ad;" in output
    assert "SERVFAIL" in output and "EDE: 6" in output and "192.0.2.66" not in output


@pytest.mark.parametrize("method", ["+https", "+https-get"])
def test_dig_over_https(world, method):
    output = run("dig", world.https, method, f"+tls-ca={world.ca}", "+tls-hostname=resolver.test", "www.zone.tld")
    assert "(HTTPS" in output and "192.0.2.1" in output and " ad;" in output


def test_a_change_of_name_servers_takes_effect_at_once(world):
    """Every TTL is a day, and the old server goes on answering."""
    assert values(world.plain, "a.moved.tld", "TXT", timeout=10) == {'"first"'}
    assert values(world.plain, "moved.tld", "NS", timeout=10) == {"ns.moved.tld."}
    tld(world.folder, 2, (SECOND, "new"))
    world.registry.reload()
    assert eventually(lambda: values(world.plain, "a.moved.tld", "TXT") == {'"second"'})


def test_the_daemon_flushes_by_the_dnssec_profile_alone(world):
    registry = world.registry
    registry.zones[0].extra = f'caches = ["open"]\nexpire_signing_key = "{world.folder}/tld.pem"'
    registry.configure()
    assert registry.cli("reload").returncode == 0
    assert values(world.plain, "www.tld", "A", timeout=10) == {"192.0.2.1"}
    tld(world.folder, 3, (SECOND, "new"), "192.0.2.2")
    registry.reload()
    assert eventually(lambda: values(world.plain, "www.tld", "A") == {"192.0.2.2"})
