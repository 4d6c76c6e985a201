import subprocess
import time

import pytest

from secondaryd.content.errors import VerificationError
from secondaryd.content.masterfile.read import read_zone
from secondaryd.content.masterfile.write import to_line
from secondaryd.content.verify import signatures
from secondaryd.wire.constants import DNSKEY, DS, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, TXT, A
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_from_text
from tests.content.masterfile.files import APEX, ORIGIN, in_order, records
from tests.harness.needs import find, needs

TEXT = f"""{APEX}ns A 192.0.2.1
Deep.Empty TXT x
*.wild MX 1 Ns
alias DNAME elsewhere.
safe NS ns.safe
safe DS 1 13 2 {"00" * 32}
ns.safe A 192.0.2.2
open.lonely NS ns.elsewhere.
open.empty NS ns.elsewhere.
"""
KINDS = {
    "nsec": ("ECDSAP256SHA256", []),
    "nsec3": ("ED25519", ["-3", "ab12", "-H", "2"]),
    "opt-out": ("RSASHA256", ["-3", "-", "-H", "0", "-A"]),
}


@pytest.fixture(scope="module")
def zones(tmp_path_factory):
    """Signed by BIND."""
    needs("dnssec-keygen", "dnssec-signzone")
    signed = {}
    for kind, (algorithm, options) in KINDS.items():
        folder = tmp_path_factory.mktemp(kind)
        (folder / "plain").write_text(TEXT)
        for command in (
            [find("dnssec-keygen"), "-a", algorithm, "-f", "KSK", "example"],
            [find("dnssec-signzone"), "-S", "-z", *options, "-o", "example", "-f", "signed", "plain"],
        ):
            subprocess.run(command, cwd=folder, check=True, capture_output=True)
        signed[kind] = list(read_zone(folder / "signed", ORIGIN)), folder / "dsset-example."
    return signed


def fault(found, later=0, anchors=()):
    try:
        signatures.verify(ORIGIN, in_order(found), time.time() + later, anchors)
    except VerificationError as error:
        return str(error)
    return None


def name(text):
    return name_from_text(text, ORIGIN)


def without(found, owner, *rtypes):
    return [one for one in found if one.owner.lower() != owner or (rtypes and not {one.rtype, one.covers} & {*rtypes})]


@pytest.mark.parametrize("kind", KINDS)
def test_a_signed_zone_passes_while_its_signatures_last(zones, kind):
    found, anchor = zones[kind]
    assert fault(found, anchors=[anchor]) is None
    assert "expired at" in fault(found, later=40 * 86400) and "not valid until" in fault(found, later=-86400)


@pytest.mark.parametrize("kind", KINDS)
def test_losing_any_record_but_glue_or_an_opted_out_delegation_is_noticed(zones, kind):
    found, _ = zones[kind]
    unnoticed = {
        one.owner for one in found if one.rtype != NSEC3PARAM and not fault([r for r in found if r is not one])
    }
    assert unnoticed == {name("ns.safe"), *([name("open.lonely"), name("open.empty")] if kind == "opt-out" else [])}


@pytest.mark.parametrize("kind", KINDS)
def test_the_chain_gives_away_what_was_removed_with_its_signatures(zones, kind):
    found, _ = zones[kind]
    assert "NSEC" in fault(without(found, name("deep.empty")))
    assert "safe.example. should list NS" in fault(without(found, name("safe"), DS))
    link = next(one for one in found if one.rtype in (NSEC, NSEC3) and one.owner != ORIGIN)
    assert "NSEC" in fault(without(found, link.owner.lower(), NSEC, NSEC3))


@pytest.mark.parametrize("kind", KINDS)
def test_only_opt_out_lets_a_delegation_be_added(zones, kind):
    assert (fault([*zones[kind][0], Record(name("new.one"), NS, 60, b"\0")]) is None) == (kind == "opt-out")


def test_altered_and_unsigned_data(zones):
    found, _ = zones["nsec"]
    altered = [one._replace(rdata=b"\1y") if one.rtype == TXT else one for one in found]
    assert fault(altered).startswith("deep.empty.example. TXT: the signature by key")
    assert fault([*found, Record(name("x"), A, 60, b"1234")]) == "x.example. A: there is no signature"
    assert fault([*found, Record(name("x.alias"), A, 60, b"1234"), Record(name("ns"), RRSIG, 60, b"\0\1")]) is None


def test_a_flood_of_bad_signatures_costs_little(zones):
    found, _ = zones["nsec"]
    good = next(one for one in found if one.covers == TXT)
    flood = [good._replace(rdata=good.rdata[:-2] + bytes([i, good.rdata[-1] ^ 1])) for i in range(200)]
    assert fault(flood[:3] + found) is None and "too many tries" in fault(flood + found)


def test_trust_anchors(zones, tmp_path):
    found, _ = zones["nsec"]
    anchor = tmp_path / "anchor"
    anchor.write_text(to_line(next(one for one in found if one.rtype == DNSKEY)))
    assert fault(found, anchors=[anchor]) is None
    assert "matches a trust anchor" in fault(found, anchors=[zones["nsec3"][1]])
    anchor.write_text("other. DS 1 13 9 00")
    assert "no DS or DNSKEY record for example." in fault(found, anchors=[anchor])


def test_an_unsigned_zone_fails(tmp_path):
    assert fault(records(tmp_path, TEXT)) == "the zone has no DNSKEY record"


@pytest.mark.parametrize(("rfc", "now"), [("rfc4035", 1082000000), ("rfc5155", 1200000000)])
def test_the_zones_in_the_rfcs(test_data, rfc, now):
    found = list(read_zone(test_data / "rfc-examples" / f"{rfc}.zone", ORIGIN))
    assert fault(found, later=now - time.time()) is None
