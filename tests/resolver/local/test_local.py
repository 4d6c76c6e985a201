"""Special-use zones, local records and hosts files."""

import pytest

from secondaryd.errors import SecondarydError
from secondaryd.resolver.local import files
from secondaryd.resolver.local.files import read_local
from secondaryd.resolver.local.special import SPECIAL_ZONES
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import SOA
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, ORIGIN, ZONE, wire

SERVER = (UpstreamServer(HOST),)
SPECIAL = {
    "LocalHost. A": "127.0.0.1",
    "a.b.localhost. AAAA": "::1",
    "localhost. MX": "NODATA",
    "1.0.0.127.in-addr.arpa. PTR": "localhost.",
    f"1{'.0' * 31}.ip6.arpa. PTR": "localhost.",
    "0.127.in-addr.arpa. PTR": "NODATA",
    "10.in-addr.arpa. NS": "10.in-addr.arpa.",
    **dict.fromkeys(("a.invalid. A", "a.onion. A", "printer.home.arpa. A"), "NXDOMAIN"),
    **{f"1.{net}.in-addr.arpa. PTR": "NXDOMAIN" for net in ("10", "31.172", "168.192", "64.100", "127.100", "254.169")},
    **{f"1.{net}.ip6.arpa. PTR": "NXDOMAIN" for net in ("d.f", "b.e.f", "8.b.d.0.1.0.0.2")},
}


async def test_special_use_names_are_answered_without_a_query(autojump_clock, world):
    resolver = world.resolver(Signer(".").ds, root_hints=SERVER, special_zones=SPECIAL_ZONES)
    assert {question: await resolver.says(question) for question in SPECIAL} == SPECIAL
    denial = await resolver.ask("a.onion. A")
    assert (denial.authoritative, denial.secure, [r.rtype for r in denial.authority]) == (True, False, [SOA])
    assert world.asked == []


@pytest.mark.parametrize("net", ["32.172", "63.100", "128.100", "11"])
async def test_public_reverse_names_are_resolved(autojump_clock, world, net):
    await world.serve("*.in-addr.arpa. PTR found.", ".")
    assert (
        await world.resolver(root_hints=SERVER, special_zones=SPECIAL_ZONES).says(f"1.{net}.in-addr.arpa. PTR")
        == "found."
    )


@pytest.mark.parametrize("kind", ["stubs", "forwarders"])
@pytest.mark.parametrize("zone", [".", "in-addr.arpa.", "10.in-addr.arpa.", "1.10.in-addr.arpa."])
async def test_a_stub_or_forwarder_that_covers_a_private_zone_gets_it(autojump_clock, world, kind, zone):
    await world.serve("5.1.10.in-addr.arpa. PTR found.", zone)
    resolver = world.resolver(root_hints=SERVER, special_zones=SPECIAL_ZONES, **{kind: {wire(zone): SERVER}})
    assert await resolver.says("5.1.10.in-addr.arpa. PTR") == "found."


PUBLIC, PRIVATE = "192.88.99.1", "10.0.0.53"  # They are only labels, as the world opens no socket.
SITE_NAMES = "a.test.", "a.home.arpa.", "1.10.in-addr.arpa.", "1.1.0.127.in-addr.arpa."
ALL_NAMES = *SITE_NAMES, "a.onion.", "a.invalid."


@pytest.mark.parametrize(
    ("zones", "host", "asked"),
    [
        ("", PUBLIC, ()),
        ("", HOST, ("a.test.",)),
        ("", PRIVATE, ALL_NAMES),
        (".", PUBLIC, SITE_NAMES),
        (". onion.", PUBLIC, (*SITE_NAMES, "a.onion.")),
        (".", HOST, ALL_NAMES),
    ],
)
async def test_special_names_go_to_the_root_or_forwarder_that_may_know_them(autojump_clock, world, zones, host, asked):
    await world.serve("* A 192.0.2.1", ".", host)
    servers = (UpstreamServer(host),)
    forwarders = dict.fromkeys(map(wire, zones.split()), servers)
    resolver = world.resolver(root_hints=servers, forwarders=forwarders, special_zones=SPECIAL_ZONES)
    answers = {name: await resolver.says(f"{name} A") for name in ALL_NAMES}
    assert answers == {name: "192.0.2.1" if name in asked else "NXDOMAIN" for name in ALL_NAMES}
    assert await resolver.says("localhost. A") == "127.0.0.1"
    assert await resolver.says("1.0.0.127.in-addr.arpa. PTR") == "localhost."


def local(tmp_path, zone="", hosts=""):
    (tmp_path / "zone").write_text(zone)
    (tmp_path / "hosts").write_text(hosts)
    return read_local([tmp_path / "zone"], [tmp_path / "hosts"])


RECORDS = """$TTL 300
$ORIGIN z.test.
Own A 192.0.2.50
out CNAME www
*.wild A 192.0.2.51
$ORIGIN lan.
@ SOA ns admin 1 1 1 1 60
a.b TXT hello
"""
HOSTS = "# comment\n192.0.2.60 nas.lan NAS # here\n192.0.2.60 later.lan\nfe80::1%lo0 nas.lan\n0.0.0.0 ads.z.test\n"
EXPECTED = {
    "own A": "192.0.2.50",
    "own AAAA": "NODATA",
    "below.own A": "192.0.2.3",
    "out A": "192.0.2.1",
    "in A": "192.0.2.50",
    "x.y.wild A": "192.0.2.51",
    "a.b.lan. TXT": '"hello"',
    "b.lan. TXT": "NODATA",
    "c.lan. A": "NXDOMAIN",
    "nas. A": "192.0.2.60",
    "nas.lan. AAAA": "fe80::1",
    "60.2.0.192.in-addr.arpa. PTR": "nas.lan.",
    "61.2.0.192.in-addr.arpa. PTR": "NXDOMAIN",
    "ads A": "0.0.0.0",
}


async def test_local_records_come_first_and_aliases_lead_both_ways(autojump_clock, world, tmp_path):
    signer = Signer(ZONE)
    await world.serve("www A 192.0.2.1; own A 192.0.2.2; below.own A 192.0.2.3; in CNAME own", signer=signer)
    resolver = world.resolver(signer.ds, local_records=local(tmp_path, RECORDS, HOSTS), special_zones=SPECIAL_ZONES)
    assert {question: await resolver.says(question) for question in EXPECTED} == EXPECTED
    assert [(await resolver.ask(one)).secure for one in ("in A", "below.own A", "own DS")] == [False, True, True]


async def test_a_local_record_at_an_apex_does_not_switch_validation_off(autojump_clock, world, tmp_path):
    signer, child = Signer(ZONE), Signer(f"sub.{ZONE}")
    await world.serve(f"sub NS ns.sub; sub DS {child.ds_text()}", signer=signer)
    await world.serve("www A 192.0.2.66", child.zone)
    resolver = world.resolver(signer.ds, local_records=local(tmp_path, hosts=f"192.0.2.1 sub.{ZONE}"))
    assert [await resolver.says(one) for one in ("sub A", "www.sub A")] == ["192.0.2.1", "SERVFAIL"]


async def test_a_stub_takes_its_names_out_of_a_local_zone(autojump_clock, world, tmp_path):
    await world.serve("www A 192.0.2.1")
    records = local(tmp_path, "test. 60 SOA a. b. 1 1 1 1 1\n*.test. 60 A 192.0.2.9")
    resolver = world.resolver(local_records=records, stubs={ORIGIN: SERVER})
    assert [await resolver.says(one) for one in ("www A", "other.test. A")] == ["192.0.2.1", "192.0.2.9"]


@pytest.mark.parametrize(
    ("zone", "hosts", "message"),
    [
        ("a. A nonsense", "", "zone:1: "),
        ("a. CNAME b.\na. TXT c", "", "zone: a. has a CNAME record and other data"),
        ("a. CNAME b.", "192.0.2.1 a", "hosts: a. has a CNAME record and other data"),
        ("a. DNAME b.", "", "cannot hand on a subtree"),
        ("a. SOA a. b. 1 1 1 1 1\nb.a. NS c.", "", "b.a. NS: local records cannot hand on a subtree"),
        ("", "\n192.0.2.300 a", "hosts:2: '192.0.2.300' does not appear to be"),
        ("", "192.0.2.1", "hosts:1: the address has no name"),
        ("", "192.0.2.1 a..b", "hosts:1: "),
        ("", "192.0.2.1 a b c d", "hosts: more than 4 local records"),
    ],
)
def test_a_bad_file_is_explained(tmp_path, monkeypatch, zone, hosts, message):
    monkeypatch.setattr(files, "MAX_LOCAL_RECORDS", 4)
    with pytest.raises(SecondarydError, match=message):
        local(tmp_path, zone, hosts)
