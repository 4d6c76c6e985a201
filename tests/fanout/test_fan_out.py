"""From Knot DNS through the daemon to warm caches. Every TTL is an hour, so only fan-out makes an answer fresh."""

from contextlib import ExitStack

import dns.dnssec
import dns.zone
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat

from tests.fanout.servers import gist, primary, update
from tests.fanout.zones import ZONE, text_of
from tests.harness.client import ask, notify, serial, to_text, values
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import RESOLVERS, SecondarydCache, Unbound
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import write_zone
from tests.net.certificates import Authority

RECORDS = """bystander TXT old; www TXT old; old TXT old; old A 192.0.2.1; host A 192.0.2.1; alias CNAME step;
step CNAME x.tree; tree DNAME left; x.left TXT old; x.right TXT right; dangling CNAME absent; *.wild TXT old;
*.shade TXT wild; gone.shade A 192.0.2.1; a.empty TXT x; hollow CNAME vacant; a.vacant TXT x"""
NARROW = {
    "www TXT": ["=www TXT new"],
    "old TXT": ["-old TXT"],
    "alias TXT": ["=x.left TXT new"],
    "step TXT": ["=tree DNAME right"],
    "any.wild TXT": ["=*.wild TXT new"],
    "empty TXT": ["-a.empty TXT"],
    "hollow TXT": ["-a.vacant TXT"],
}
ADDITIONS = {
    "new TXT": ["new TXT new"],
    "www A": ["www A 192.0.2.2"],
    "dangling TXT": ["absent TXT new"],
    "parent TXT": ["child.parent TXT new"],
    "below.spot.shade TXT": ["spot.shade A 192.0.2.2"],
    "gone.shade TXT": ["-gone.shade A"],
    "host TXT": ["-host A", "host CNAME www"],
}


def secondary(folder, port, caches, zone="", **source):
    tables = "".join(f"[caches.{name}]\n{settings}\n" for name, settings in caches.items())
    return Secondaryd(folder, [Zone(ZONE, **source, extra=f"caches = {list(caches)}\n{zone}")], port, extra=tables)


def caches_of(daemon):
    return {cache["name"]: cache for cache in daemon.status(ZONE)["zones"][0]["caches"]}


def becomes(resolver, question, wanted):
    resolver.until(lambda: gist(resolver, question) == wanted, f"never gave {wanted} for {question}")


@pytest.mark.parametrize("signing", ["", "nsec", "nsec3"], ids=["unsigned", "nsec", "nsec3"])
def test_every_kind_of_change_reaches_every_kind_of_cache(tmp_path, signing):
    with ExitStack() as stack:
        knot, port = stack.enter_context(primary(tmp_path / "knot", RECORDS, signing)).serving(), free_port()
        keys = ask(knot.port, ZONE, "DNSKEY", tcp=True).answer[0] if signing else None
        resolvers = {name: kind(tmp_path / name, ZONE, port, keys) for name, kind in RESOLVERS.items()}
        caches = {name: resolver.as_cache() for name, resolver in resolvers.items()}
        daemon = stack.enter_context(secondary(tmp_path / "ours", port, caches, primaries=[knot.port])).serving()
        for resolver in [stack.enter_context(resolver) for resolver in resolvers.values()]:
            becomes(resolver, "bystander TXT", (0, {'"old"'}))
        for changes in NARROW, ADDITIONS:
            for question, edits in changes.items():
                before = gist(knot, question)
                for resolver in resolvers.values():
                    becomes(resolver, question, before)
                update(knot, *edits)
                notify(port, ZONE)
                after = gist(knot, question)
                assert after != before
                for resolver in resolvers.values():
                    becomes(resolver, question, after)
            if changes is NARROW:  # Asked without recursion, a cache can only answer from what it has kept.
                kept = [resolvers[name] for name in ("secondaryd", "bind")]
                assert all(ask(resolver.port, f"bystander.{ZONE}", "TXT").answer for resolver in kept)
        latest = serial(knot.port, ZONE)
        daemon.until(lambda: {cache["confirmed_serial"] for cache in caches_of(daemon).values()} == {latest})


def test_a_flush_outlasts_an_outage_of_the_control_channel_and_a_kill(tmp_path):
    with ExitStack() as stack:
        knot, port = stack.enter_context(primary(tmp_path / "knot", RECORDS)).serving(), free_port()
        unbound = Unbound(tmp_path / "unbound", ZONE, port)
        daemon = stack.enter_context(
            secondary(tmp_path / "ours", port, {"it": unbound.as_cache()}, primaries=[knot.port])
        )
        daemon.serving()
        becomes(stack.enter_context(unbound), "www TXT", (0, {'"old"'}))
        (unbound.sockets / "control").rename(unbound.sockets / "away")
        update(knot, "=www TXT new")
        notify(port, ZONE)
        daemon.until(lambda: caches_of(daemon)["it"]["error"])
        assert (caches_of(daemon)["it"]["backlog"], daemon.cli("flush", f"www.{ZONE}").returncode) == (2, 1)
        daemon.stop(kill=True)
        knot.stop(kill=True)
        (unbound.sockets / "away").rename(unbound.sockets / "control")
        assert gist(unbound, "www TXT") == (0, {'"old"'})
        daemon.start().serving()
        becomes(unbound, "www TXT", (0, {'"new"'}))
        assert daemon.cli("flush", f"www.{ZONE}", "TXT").stdout.split()[:2] == ["it", "confirmed"]


def test_a_cache_that_asks_a_lagging_server_is_flushed_again_when_it_catches_up(tmp_path):
    with ExitStack() as stack:
        knot = stack.enter_context(primary(tmp_path / "knot", RECORDS)).serving()
        other = stack.enter_context(Secondaryd(tmp_path / "other", [Zone(ZONE, primaries=[knot.port])])).serving()
        unbound = stack.enter_context(Unbound(tmp_path / "unbound", ZONE, other.port))
        waits, caches = f'wait_for = ["{to_text(other.address)}"]\nwait_limit = 0.2', {"it": unbound.as_cache()}
        daemon = stack.enter_context(secondary(tmp_path / "ours", None, caches, waits, primaries=[knot.port])).serving()
        update(knot, "=www TXT new")
        notify(daemon.port, ZONE)
        daemon.until(lambda: caches_of(daemon)["it"]["confirmed_serial"] == 2)
        becomes(unbound, "www TXT", (0, {'"old"'}))
        notify(other.port, ZONE)
        becomes(unbound, "www TXT", (0, {'"new"'}))


def test_a_zone_that_comes_back_with_a_lower_serial_is_not_refused_as_stale(tmp_path):
    def write(version):
        return write_zone(tmp_path / "zone", f"$TTL 3600\n{text_of(f'www TXT v{version}', version)}")

    resolver = SecondarydCache(tmp_path / "cache", ZONE, port := free_port())
    with secondary(tmp_path / "ours", port, {"it": resolver.as_cache()}, file=write(99)) as daemon, resolver:
        daemon.serving()
        becomes(resolver, "www TXT", (0, {'"v99"'}))
        for version in 100, 5, 6:
            assert values(resolver.port, ZONE, "SOA")
            write(version)
            daemon.cli("retransfer", ZONE) if version == 5 else daemon.reload()
            becomes(resolver, "www TXT", (0, {f'"v{version}"'}))


def test_a_rollback_reaches_the_caches(tmp_path):
    with ExitStack() as stack:
        knot, port = stack.enter_context(primary(tmp_path / "knot", RECORDS)).serving(), free_port()
        resolvers = {name: RESOLVERS[name](tmp_path / name, ZONE, port) for name in ("secondaryd", "unbound")}
        caches = {name: resolver.as_cache() for name, resolver in resolvers.items()}
        daemon = stack.enter_context(secondary(tmp_path / "ours", port, caches, primaries=[knot.port])).serving()
        update(knot, "=www TXT new")
        notify(port, ZONE)
        daemon.serving(ZONE, 2)
        for resolver in resolvers.values():
            becomes(stack.enter_context(resolver), "www TXT", (0, {'"new"'}))
        assert daemon.cli("rollback", ZONE).returncode == 0
        for resolver in resolvers.values():
            becomes(resolver, "www TXT", (0, {'"old"'}))


def profile(way, folder):
    """What the resolver needs in its main table and for the sender, and what the cache's table needs."""
    if way in ("address", "dnssec"):
        return "", 'addresses = ["127.0.0.7"]' if way == "address" else "dnssec = true", 'source = "127.0.0.7"'
    authority = Authority(folder)
    files = 'tls_cert = "{}"\ntls_key = "{}"\n'
    listener = f'listen_{way} = ["{HOST}:{{port}}"]\ntls_client_ca = "{authority.path}"\n'
    cache = f'transport = "{way}"\ntls_name = "cache"\ntls_ca = "{authority.path}"\n'
    return (
        listener + files.format(*authority.issue("cache")),
        'client_name = "us"',
        cache + files.format(*authority.issue("us")),
    )


def write_signed(path, key, value, version):
    text = "$TTL 3600\n" + text_of(f"www TXT {value}; *.w TXT {value}", version)
    zone = dns.zone.from_text(text, ZONE, relativize=False)
    dns.dnssec.sign_zone(zone, keys=[(key, dns.dnssec.make_dnskey(key.public_key(), "ED25519", 257))], lifetime=86400)
    return write_zone(path, zone.to_text(relativize=False))


@pytest.mark.parametrize("way", ["tls", "https", "address", "dnssec"])
def test_our_resolver_takes_each_profile_from_a_reloaded_file(tmp_path, way):
    key, port, other_port = Ed25519PrivateKey.generate(), free_port(), free_port()
    (tmp_path / "zsk.pem").write_bytes(key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))
    file = write_signed(tmp_path / "zone", key, "old", 1)
    options, sender, cache = profile(way, tmp_path)
    keys = [dns.dnssec.make_dnskey(key.public_key(), "ED25519", 257)]
    senders = f'[[resolver.expire_senders]]\nzones = ["{ZONE}"]\n{sender}'
    resolver = SecondarydCache(
        tmp_path / "cache", ZONE, port, keys, options=options.format(port=other_port), extra=senders
    )
    caches = {"it": f'address = "{HOST}:{other_port if options else resolver.port}"\n{cache}'}
    signing = f'expire_signing_key = "{tmp_path}/zsk.pem"' * (way == "dnssec")
    with secondary(tmp_path / "ours", port, caches, signing, file=file) as daemon, resolver:
        daemon.serving()
        for question in "www TXT", "any.w TXT":
            becomes(resolver, question, (0, {'"old"'}))
        write_signed(file, key, "new", 2)
        daemon.reload()
        daemon.until(lambda: caches_of(daemon)["it"]["confirmed_serial"] == 2)
        assert gist(resolver, "www TXT") == (0, {'"new"'})
        # A scope counts only over the control channel, so a signature alone cannot reach a wildcard's answers.
        assert gist(resolver, "any.w TXT") == (0, {'"old"' if way == "dnssec" else '"new"'})
        assert caches_of(daemon)["it"]["partial"] == (way == "dnssec")
        assert daemon.cli("flush", f"www.{ZONE}", "TXT").returncode == 0
