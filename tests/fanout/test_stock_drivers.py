"""The drivers against real Unbound, PowerDNS Recursor and BIND."""

import base64
import re
import subprocess

import pytest
import trio
from hypothesis import given
from hypothesis import strategies as st

from secondaryd.fanout.drivers import rndc_wire
from secondaryd.fanout.drivers.base import Fault, FlushBatch
from secondaryd.fanout.drivers.stock import escaped
from secondaryd.fanout.drivers.unbound import MAX_HANDSHAKES
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import ALGORITHMS, Key
from tests.fanout.servers import KEYS, driver_from, gist, primary, update
from tests.fanout.zones import ORIGIN, ZONE, flush
from tests.harness.client import KEY_NAME, KEY_SECRET, eventually
from tests.harness.needs import find, needs
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import BindCache, Recursor, Unbound

STOCK = {"unbound": Unbound, "pdns-recursor": Recursor, "bind": BindCache}
ODD = r"\045a\032b\010stop\010\034\059\035\092\046\000\255"
KEY = Key(b"\1k\0", "hmac-sha256", b"secret")


@pytest.fixture(scope="module")
def knot(tmp_path_factory):
    with primary(tmp_path_factory.mktemp("stock") / "knot", "") as server:
        yield server.serving()


def send(driver, *flushes):
    return trio.run(driver.send, FlushBatch(ORIGIN, list(flushes)))


def warm(resolver, knot, *owners):
    """Have it cache TXT "old" at each owner, and then change them all."""
    update(knot, *(f"={owner} TXT old" for owner in owners))
    for owner in owners:
        resolver.until(lambda owner=owner: gist(resolver, f"{owner} TXT") == (0, {'"old"'}))
    update(knot, *(f"={owner} TXT new" for owner in owners))


def is_fresh(resolver, owner):
    return gist(resolver, f"{owner} TXT") == (0, {'"new"'})


@pytest.mark.parametrize("kind", STOCK)
def test_each_flush_takes_what_it_names_and_no_more(tmp_path, knot, kind):
    with STOCK[kind](tmp_path / "cache", ZONE, knot.port) as resolver:
        driver = driver_from(tmp_path, resolver.as_cache())
        warm(resolver, knot, "www", ODD, "a.tree", "bystander")
        flushes = [flush("www TXT"), flush(f"{ODD} TXT"), flush("tree NS subtree"), flush("@ SOA", incidental=True)]
        assert send(driver, *flushes)[:2] == (flushes, None)
        # Only PowerDNS Recursor confirms before it has acted.
        assert (
            eventually(lambda: is_fresh(resolver, "a.tree"))
            if kind == "pdns-recursor"
            else is_fresh(resolver, "a.tree")
        )
        assert [is_fresh(resolver, owner) for owner in ("www", ODD, "bystander")] == [True, True, False]
        assert send(driver, flush("added A", denied=True)).failure is None
        assert eventually(lambda: is_fresh(resolver, "bystander"))
        resolver.stop(kill=True)
        assert send(driver, flush("www TXT")).failure.fault is Fault.UNREACHABLE


def test_unbound_does_not_go_on_serving_a_flushed_rrset_as_expired(tmp_path, knot):
    with Unbound(tmp_path / "cache", ZONE, knot.port, options="  serve-expired: yes") as resolver:
        warm(resolver, knot, "www")
        send(driver_from(tmp_path, resolver.as_cache()), flush("www TXT"), flush("added A", denied=True))
        assert is_fresh(resolver, "www")


def test_unbound_over_mutual_tls_with_its_own_certificates(tmp_path, knot):
    needs("unbound-control-setup", "openssl")
    subprocess.run([find("unbound-control-setup"), "-d", tmp_path], check=True, capture_output=True)
    resolver = Unbound(tmp_path / "cache", ZONE, knot.port)
    files = [
        f'{end}-{part}-file: "{tmp_path}/unbound_{end}.{suffix}"'
        for end in ("server", "control")
        for part, suffix in (("key", "key"), ("cert", "pem"))
    ]
    resolver.remote_control = "\n  ".join([f"control-interface: {HOST}", f"control-port: {resolver.control}", *files])
    plain = f'protocol = "unbound"\naddress = "{HOST}:{resolver.control}"\n'
    secured = (
        plain + 'tls_ca = "unbound_server.pem"\ntls_cert = "unbound_control.pem"\ntls_key = "unbound_control.key"\n'
    )
    with resolver:
        warm(resolver, knot, "www")
        assert send(driver_from(tmp_path, plain), flush("www TXT")).failure
        failure = send(driver_from(tmp_path, secured + 'tls_name = "another"'), flush("www TXT")).failure
        assert "certificate does not verify" in str(failure)
        assert not is_fresh(resolver, "www")
        assert send(driver := driver_from(tmp_path, secured), flush("www TXT")).failure is None
        assert is_fresh(resolver, "www")
    many = FlushBatch(ORIGIN, [flush(f"h{n} A") for n in range(MAX_HANDSHAKES + 1)])
    assert driver.describe(many) == [f"flush_zone {ZONE}"]
    assert len(driver_from(tmp_path, plain).describe(many)) == len(many.flushes)


def test_recursor_names_the_settings_that_it_lacks(tmp_path, knot):
    with Recursor(tmp_path / "cache", "another.test.", knot.port) as resolver:
        resolver.listening()
        failure = send(driver_from(tmp_path, resolver.as_cache() + "timeout = 1"), flush("www TXT")).failure
    assert "allow-notify-for" in str(failure)


def test_rndc_with_every_algorithm_and_with_mistakes(tmp_path, knot):
    port, secret = free_port(), f'secret "{KEY_SECRET}";'
    extra = "".join(f"key {algorithm} {{ algorithm {algorithm}; {secret} }};\n" for algorithm in ALGORITHMS)
    extra += f"controls {{ inet {HOST} port {port} allow {{ {HOST}; }} keys {{ {'; '.join(ALGORITHMS)}; }}; }};\n"
    settings = f'protocol = "rndc"\naddress = "{HOST}:{port}"\nkey = "{KEY_NAME}"\n'
    with BindCache(tmp_path / "cache", ZONE, knot.port, extra=extra) as resolver:
        warm(resolver, knot, "www")
        wrong = KEYS.replace(KEY_SECRET, base64.b64encode(bytes(32)).decode())
        assert "check the key" in str(send(driver_from(tmp_path, settings, wrong), flush("www TXT")).failure)
        failure = send(driver_from(tmp_path, settings + 'view = "no such"'), flush("www TXT")).failure
        assert str(failure) == f'flushname www.{ZONE} "no such": failure; see BIND\'s log'
        assert not is_fresh(resolver, "www")
        for algorithm in ALGORITHMS:
            driver = driver_from(tmp_path, settings + 'view = "_default"', KEYS.replace("hmac-sha256", algorithm))
            assert send(driver, flush("www TXT")).failure is None, algorithm
        assert is_fresh(resolver, "www")


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [
        (
            "unbound",
            [
                "flush_zone sub.Z",
                "flush_zone old.Z",
                "flush_type sub.Z TYPE43",
                "flush_type www.Z TYPE1",
                "flush_type www.Z TYPE28",
            ],
        ),
        ("rndc", ["flushtree sub.Z", "flushname old.Z", "flushname www.Z"]),
        ("pdns-recursor", ["NOTIFY sub.Z", "NOTIFY old.Z", "NOTIFY www.Z"]),
    ],
)
def test_the_commands_for_a_change(tmp_path, protocol, expected):
    key = f'key = "{KEY_NAME}"' * (protocol == "rndc")
    driver = driver_from(tmp_path, f'protocol = "{protocol}"\naddress = "{HOST}"\n{key}')
    flushes = [*map(flush, ("sub DS", "old A name", "www A", "www AAAA")), flush("@ SOA", incidental=True)]
    assert driver.describe(FlushBatch(ORIGIN, flushes)) == [command.replace(".Z", f".{ZONE}") for command in expected]
    assert send(driver, flushes[-1]).failure is None  # Nothing is sent for it, so no server is needed.


@given(st.lists(st.binary(min_size=1, max_size=20), max_size=5))
def test_any_name_is_one_harmless_word(labels):
    name = b"".join(bytes([len(label)]) + label for label in labels) + b"\0"
    assert re.fullmatch(r"(?!-)([\w.-]|\\\d{3})+", escaped(name), re.ASCII)
    assert name_from_text(escaped(name)) == name


TABLES = st.dictionaries(st.sampled_from("abc"), st.binary() | st.dictionaries(st.sampled_from("xy"), st.binary()))


@given(TABLES, st.integers(0))
def test_an_rndc_message_survives_whole_and_not_otherwise(table, at):
    message = bytearray(rndc_wire.seal(table, KEY))
    assert rndc_wire.unseal(bytes(message), KEY) == table
    message[at % len(message)] ^= 1
    with pytest.raises(Malformed):
        rndc_wire.unseal(bytes(message), KEY)
