"""The drivers against real Unbound, PowerDNS Recursor, BIND, Knot Resolver and dnsdist."""

import base64
import re
import subprocess

import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from secondaryd.fanout.drivers import rndc, rndc_wire
from secondaryd.fanout.drivers.base import CacheFault, FlushBatch, FlushFailure, KnownZones
from secondaryd.fanout.drivers.stock import escaped
from secondaryd.fanout.drivers.unbound import MAX_HANDSHAKES
from secondaryd.fanout.drivers.unbound_commands import UnboundSetup, commands_for
from secondaryd.fanout.send.check import harmless_flush
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import ALGORITHMS, Key
from tests.fanout.servers import KEYS, driver_from, gist, primary, update
from tests.fanout.zones import ORIGIN, ZONE, flush
from tests.harness.client import KEY_NAME, KEY_SECRET, eventually
from tests.harness.needs import find, needs
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import BindCache, Dnsdist, KnotResolver, Recursor, Unbound

STOCK = {
    "unbound": Unbound,
    "pdns-recursor": Recursor,
    "bind": BindCache,
    "knot-resolver": KnotResolver,
    "dnsdist": Dnsdist,
}
ODD = r"\045a\032b\010stop\010\034\059\035\092\046\000\255"
KEY = Key(b"\1k\0", "hmac-sha256", b"secret")


@pytest.fixture(scope="module")
def knot(tmp_path_factory):
    with primary(tmp_path_factory.mktemp("stock") / "knot", "") as server:
        yield server.serving()


def send(driver, *flushes):
    return trio.run(driver.send, FlushBatch(ORIGIN, list(flushes)))


def check(driver):
    return trio.run(driver.check, FlushBatch(ORIGIN, [harmless_flush(ORIGIN)]))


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
        assert check(driver) is None
        assert kind == "pdns-recursor" or re.match(r"(Unbound|BIND|Knot Resolver|dnsdist) \d+\.\d+", driver.software)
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
        stopped = CacheFault.UNREACHABLE if kind == "knot-resolver" else CacheFault.STOPPED  # Its cache is on disk.
        assert send(driver, flush("www TXT")).failure.fault is stopped


@pytest.mark.parametrize("protocol", ["unbound", "knot-resolver"])
def test_a_control_socket_that_is_missing_is_named(tmp_path, protocol):
    driver = driver_from(tmp_path, f'protocol = "{protocol}"\naddress = "/absent/control"\n')
    failure = send(driver, flush("www TXT")).failure
    assert str(failure) == "cannot connect to /absent/control: no such file or directory"


def test_unbound_does_not_go_on_serving_a_flushed_rrset_as_expired(tmp_path, knot):
    with Unbound(tmp_path / "cache", ZONE, knot.port, options="  serve-expired: yes") as resolver:
        warm(resolver, knot, "www")
        send(driver_from(tmp_path, resolver.as_cache()), flush("www TXT"), flush("added A", denied=True))
        assert is_fresh(resolver, "www")


@pytest.mark.parametrize("limit", [0, 86400])
def test_a_subtree_is_partial_only_if_unbound_serves_expired_answers_for_ever(tmp_path, knot, limit):
    options = f"  serve-expired: yes\n  serve-expired-ttl: {limit}\n  serve-expired-client-timeout: 0"
    with Unbound(tmp_path / "cache", ZONE, knot.port, options=options) as resolver:
        warm(resolver, knot, "a.tree")
        receipt = send(driver_from(tmp_path, resolver.as_cache()), flush("tree A subtree"))
        assert ("serve-expired" in receipt.reason, is_fresh(resolver, "a.tree")) == (not limit, bool(limit))


def test_unbound_with_dns64_forgets_the_address_that_it_made(tmp_path, knot):
    options = '  module-config: "dns64 iterator"\n  dns64-prefix: 2001:db8:64::/96'
    with Unbound(tmp_path / "cache", ZONE, knot.port, options=options) as resolver:
        update(knot, "=v4 A 192.0.2.1")
        resolver.until(lambda: gist(resolver, "v4 AAAA") == (0, {"2001:db8:64::c000:201"}))
        update(knot, "=v4 A 192.0.2.2")
        send(driver_from(tmp_path, resolver.as_cache()), flush("v4 A"))
        assert gist(resolver, "v4 AAAA") == (0, {"2001:db8:64::c000:202"})


@pytest.mark.parametrize("option", ["", "  send-client-subnet: 127.0.0.1"])
def test_unbound_is_partial_if_it_sends_client_subnets(tmp_path, knot, option):
    options = f'  module-config: "subnetcache iterator"\n{option}'
    with Unbound(tmp_path / "cache", ZONE, knot.port, options=options) as resolver:
        warm(resolver, knot, "www")
        assert bool(send(driver_from(tmp_path, resolver.as_cache()), flush("www TXT")).partial) == bool(option)


def test_unbound_with_a_cachedb_is_flushed_there_too_and_is_partial_for_an_edit(tmp_path, knot):
    needs("unbound")
    if "cachedb" not in subprocess.run([find("unbound"), "-V"], capture_output=True, text=True, check=True).stdout:
        setup = UnboundSetup.from_status("version: 1.26.0\nmodules: 2 [ cachedb iterator ]\n")
        commands = commands_for(FlushBatch(ORIGIN, [flush("www TXT")]), setup, KnownZones(), 9)
        assert commands == [f"flush_type +c www.{ZONE} TYPE16"]  # Debian 12's build lacks the module.
        return
    with Unbound(tmp_path / "cache", ZONE, knot.port, options='  module-config: "cachedb iterator"') as resolver:
        driver = driver_from(tmp_path, resolver.as_cache())
        warm(resolver, knot, "www")
        assert (send(driver, flush("www TXT")).partial, is_fresh(resolver, "www")) == ([], True)
        assert "cachedb" in send(driver, flush("www TXT", itemized=True)).reason


@pytest.mark.parametrize(("version", "first"), [((1, 17, 1), "load_cache"), ((1, 27, 0), "flush_zone")])
def test_the_apex_nsec_record_takes_the_zone_on_an_unknown_unbound(version, first):
    batch = FlushBatch(ORIGIN, [flush("@ NSEC", itemized=True)])
    assert commands_for(batch, UnboundSetup(version), KnownZones(), 9)[0].split()[0] == first


def test_knot_resolver_has_cleared_a_large_subtree_by_the_time_it_confirms(tmp_path, knot, monkeypatch):
    monkeypatch.setattr("secondaryd.fanout.drivers.knot.CHUNK", 2)
    owners, port = [f"h{n}.tree" for n in range(7)], free_port()
    extra = f"net.listen('{HOST}', {port}, {{ kind = 'control' }})"
    with KnotResolver(tmp_path / "cache", ZONE, knot.port, extra=extra) as resolver:
        warm(resolver, knot, *owners)
        driver = driver_from(tmp_path, f'protocol = "knot-resolver"\naddress = "{HOST}:{port}"')
        assert send(driver, flush("tree A subtree")).failure is None
        assert all(is_fresh(resolver, owner) for owner in owners)


def test_dnsdist_with_mistakes_and_without_a_growing_list_of_changes(tmp_path, knot):
    with Dnsdist(tmp_path / "cache", ZONE, knot.port) as proxy:
        warm(proxy, knot, "www")
        wrong = KEYS.replace(KEY_SECRET, base64.b64encode(bytes(32)).decode())
        assert "check the key" in str(check(driver_from(tmp_path, proxy.as_cache(), wrong)))
        assert "no packet cache" in str(check(driver_from(tmp_path, proxy.as_cache() + 'pool = "other"')))
        assert send(driver_from(tmp_path, proxy.as_cache()), flush("www TXT")).failure is None
        client = [find("dnsdist"), "-C", proxy.folder / "dnsdist.conf", "-c", "-e", "delta()"]
        assert "expunge" not in subprocess.run(client, capture_output=True, text=True, check=True).stdout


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
    assert driver.describe(many) == [f"flush_zone {ZONE}", f"flush_type {ZONE} TYPE6"]
    assert len(driver_from(tmp_path, plain).describe(many)) == len(many.flushes)


def test_recursor_names_the_settings_that_it_lacks(tmp_path, knot):
    with Recursor(tmp_path / "cache", "another.test.", knot.port) as resolver:
        resolver.listening()
        failure = send(driver_from(tmp_path, resolver.as_cache() + "timeout = 1"), flush("www TXT")).failure
    assert "allow-from, allow-notify-from and allow-notify-for" in str(failure)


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
                "flush_type Z TYPE6",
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
    assert driver.describe(FlushBatch(ORIGIN, flushes)) == [command.replace("Z", ZONE) for command in expected]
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


async def test_an_error_from_rndc_is_shown_as_one_harmless_line(monkeypatch):
    ours, _ = trio.testing.memory_stream_pair()
    session = rndc._Session(ours, KEY)

    async def receive():
        return {"_ctrl": {"_ser": b"%d" % session._serial}, "_data": {"err": b"failure", "text": b"no\nsuch\a view"}}

    monkeypatch.setattr(session, "_receive", receive)
    with pytest.raises(FlushFailure, match=r"^flush: failure: no such view; see BIND's log$"):
        await session.call("flush")
