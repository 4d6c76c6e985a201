"""Upstream and downstream of BIND, Knot DNS and NSD."""

import lzma
import socket
from contextlib import suppress

import dns.message
import dns.query
import pytest

from secondaryd.content.masterfile.read import read_zone
from tests.daemon.conftest import ZONE
from tests.harness.client import ask, eventually, expire_timer, serial, transfer, values
from tests.harness.needs import needs_ipv6
from tests.harness.ports import free_port
from tests.harness.servers import KINDS, PEERS, Bind, Knot, Secondaryd, Zone
from tests.harness.workloads import apex, sign, write_zone

BULK = "".join(f"h{n} TXT {n:060}\n" for n in range(1500))


def version(path, number):
    return write_zone(path, apex(ZONE, number) + BULK + f"www A 192.0.2.{number}\n")


def www_of_one_nsd_process(nsd, number):
    """NSD starts the processes for a new version before it ends the old ones, and both read the same sockets.

    So its serial can go back for a moment, whoever its primary is. One connection stays with one process.
    """

    def has_answered():
        with suppress(EOFError, ConnectionError), socket.create_connection(nsd.address, 20) as sock:
            sock.setblocking(False)
            queries = dns.message.make_query(ZONE, "SOA"), dns.message.make_query(f"www.{ZONE}", "A")
            soa, www = (dns.query.tcp(query, nsd.host, 20, sock=sock).answer for query in queries)
            found.update(str(one) for rrset in www for one in rrset if soa[0][0].serial == number)
            return soa[0][0].serial == number

    found = set()
    nsd.until(has_answered)
    return found


@pytest.mark.parametrize("host", ["127.0.0.1", "::1"])
@pytest.mark.parametrize("peer", PEERS)
def test_changes_pass_by_signed_ixfr_from_a_peer_through_us_to_a_peer(tmp_path, peer, host):
    if host == "::1":
        needs_ipv6()
    first, middle, last = ((host, free_port()) for _ in range(3))
    signed = {"tsig": True, "require_tsig": True}
    top = PEERS[peer](
        tmp_path / "top", [Zone(ZONE, version(tmp_path / "zone", 1), notify=[middle], **signed)], first[1], host=host
    )
    ours = Secondaryd(tmp_path / "ours", [Zone(ZONE, primaries=[first], notify=[last], **signed)], middle[1], host=host)
    bottom = PEERS[peer](tmp_path / "bottom", [Zone(ZONE, primaries=[middle], tsig=True)], last[1], host=host)
    with top, top.serving() and ours, ours.serving() and bottom:
        bottom.serving(wanted=1)
        assert transfer(middle, ZONE) == []
        for number in 2, 3:
            version(tmp_path / "zone", number)
            top.reload()
            bottom.serving(wanted=number)
            assert values(middle, f"www.{ZONE}", "A") == {f"192.0.2.{number}"}
            found = www_of_one_nsd_process(bottom, number) if peer == "nsd" else values(last, f"www.{ZONE}", "A")
            assert found == {f"192.0.2.{number}"}
        assert len(transfer(last, ZONE)) == 1505
        assert ask(middle, ZONE, "SOA", tsig=True).had_tsig
        assert 604000 < expire_timer(middle, ZONE) < 604800
        for event in "zone transferred", "zone sent":
            assert ours.logs(event, 3)
            assert [line.split("kind=")[1][:4] for line in ours.log().splitlines() if event in line] == [
                "AXFR",
                "IXFR",
                "IXFR",
            ]


@pytest.mark.parametrize("kind", [Bind, Knot])
def test_status_says_why_a_primary_refuses(tmp_path, zone_file, kind):
    """Knot DNS 3.5 does not say that it lacks the key, so there we can only hint at it."""
    with kind(tmp_path / "primary", [Zone(ZONE, zone_file)]) as primary:
        remote = f'[remotes.p]\naddress = "127.0.0.1:{primary.serving().port}"\nkey = "other"\n'
        key = f'[keys.other]\nalgorithm = "hmac-sha256"\nsecret = "{"A" * 44}"\n'
        with Secondaryd(tmp_path / "ours", [], extra=f'{remote}{key}[zones."{ZONE}"]\nprimaries = ["p"]\n') as ours:
            ours.until(lambda: "primary failed" in ours.log())
            said = ours.cli("status", ZONE).stdout
            assert "BADKEY" in said or (kind is Knot and "not accept our TSIG key" in said)
            assert ask(ours.port, ZONE, "SOA").rcode() == 2


@pytest.mark.parametrize("producer", ["knot", "bind"])
def test_a_catalog_from_a_real_producer(tmp_path, zone_file, producer):
    catalog, port = "catalog.invalid.", free_port()
    if producer == "knot":
        member = f"    catalog-role: member\n    catalog-zone: {catalog}"
        extra = f"  - domain: {catalog}\n    catalog-role: generate\n"
        primary = Knot(tmp_path / "primary", [Zone(ZONE, zone_file, extra=member)], extra=extra)
    else:
        listing = write_zone(tmp_path / "catalog", apex(catalog) + f'version TXT "2"\nid.zones PTR {ZONE}\n')
        primary = KINDS[producer](tmp_path / "primary", [Zone(ZONE, zone_file), Zone(catalog, listing)])
    with primary:
        primary.serving(ZONE).until(lambda: transfer(primary.port, catalog))
        with Secondaryd(
            tmp_path / "ours", [Zone(catalog, primaries=[primary.port], extra="catalog = true")], port
        ) as ours:
            ours.serving(ZONE)
            assert ours.cli("refresh", catalog).returncode == 0
            primary.stop(kill=True)
            ours.stop(kill=True)
            assert values(ours.start().serving(ZONE).port, f"www.{ZONE}", "A") == {"192.0.2.1"}


@pytest.mark.parametrize("check", ['verify_zonemd = "required"', "verify_dnssec = true"])
def test_a_version_that_does_not_verify_is_not_served(tmp_path, zone_file, check):
    signing = "    dnssec-signing: on\n    zonemd-generate: zonemd-sha384"
    with Knot(tmp_path / "signer", [Zone(ZONE, zone_file, extra=signing)]) as primary:
        zones = [Zone(ZONE, primaries=[primary.serving().port], extra=check)]
        with Secondaryd(tmp_path / "ours", zones) as ours:
            ours.serving()
            write_zone(zone_file, apex(ZONE, 10) + "www A 192.0.2.2\n")
            primary.reload()
            primary.until(lambda: serial(primary.port, ZONE) >= 10)
            assert ours.cli("refresh", ZONE).returncode == 0
            good, exported = serial(ours.port, ZONE), ours.cli("export", ZONE).stdout
            assert good >= 10
            primary.stop()
            forged = write_zone(
                tmp_path / "forged", exported.replace("192.0.2.2", "192.0.2.66").replace(f" {good} 3600", " 99 3600")
            )
            with Knot(tmp_path / "forger", [Zone(ZONE, forged)], primary.port) as forger:
                forger.serving(wanted=99)
                assert ours.cli("refresh", ZONE).returncode != 0
            status = ours.status(ZONE)["zones"][0]
            assert (status["serial"], status["announced_serial"], status["state"]) == (good, 99, "retrying")
            assert values(ours.port, f"www.{ZONE}", "A") == {"192.0.2.2"}


@pytest.mark.parametrize("nsec3", [False, True])
def test_signed_answers_are_those_of_knot(tmp_path, nsec3):
    text = "*.w TXT t\na.b.c A 192.0.2.1\nalias CNAME x.w\nsub NS ns.sub\nns.sub A 192.0.2.2\ntree DNAME c\n"
    signed = sign(write_zone(tmp_path / "zone", apex(ZONE, timers="3600 600 604800 3600") + text), ZONE, nsec3=nsec3)

    def gist(port, name, rtype):
        reply = ask(port, f"{name}.{ZONE}", rtype, tcp=True, want_dnssec=True)
        return reply.rcode(), reply.flags, [sorted(map(str, section)) for section in (reply.answer, reply.authority)]

    with Knot(tmp_path / "knot", [Zone(ZONE, signed)]) as knot:
        with Secondaryd(tmp_path / "ours", [Zone(ZONE, primaries=[knot.serving().port])]) as ours:
            ours.serving()
            for name in "x.w", "y.x.w", "w", "b.c", "z.b.c", "alias", "x.sub", "absent", "a.b.tree":
                for rtype in "A", "TXT", "DS":
                    assert gist(ours.port, name, rtype) == gist(knot.port, name, rtype), (name, rtype)


def test_every_record_type_survives_load_transfer_and_export(tmp_path, test_data):
    source = test_data / "all-types.zone"
    with Secondaryd(tmp_path / "first", [Zone("example.", source)]) as first:
        with Secondaryd(tmp_path / "second", [Zone("example.", primaries=[first.serving().port])]) as second:
            exported = write_zone(tmp_path / "exported", second.serving().cli("export", "example.").stdout)
            with Secondaryd(tmp_path / "third", [Zone("example.", exported)]) as third:
                copies = [transfer(server.serving().port, "example.") for server in (first, second, third)]
    assert copies[0] == copies[1] == copies[2]
    assert set(read_zone(exported, b"\7example\0")) == set(read_zone(source, b"\7example\0"))


def test_the_root_zone_verifies_and_its_next_day_goes_by_ixfr(tmp_path, test_data):
    def day(number):
        return write_zone(
            tmp_path / "root", lzma.decompress((test_data / f"root-{number}.zone.xz").read_bytes()).decode()
        )

    with Secondaryd(tmp_path / "first", [Zone(".", day(2025103001))]) as first:
        zones = [Zone(".", primaries=[first.serving().port], extra='verify_zonemd = "required"')]
        with Secondaryd(tmp_path / "second", zones) as second:
            second.serving(wanted=2025103001)
            day(2025103100)
            assert first.cli("reload").returncode == second.cli("refresh", ".").returncode == 0
            assert eventually(lambda: serial(second.port, ".") == 2025103100)
            assert second.status(".")["zones"][0]["last_success"].startswith("IXFR")
            assert sorted(transfer(first.port, ".")) == sorted(transfer(second.port, "."))
