"""Denial proofs, checked against chains that are worked out here from the definitions."""

import json
import random
from itertools import pairwise

import dns.dnssec
import dns.flags
import dns.name
import dns.rcode
import dns.rrset
import pytest
from dns.rdatatype import NSEC, NSEC3, RRSIG

from tests.store.stores import ask

ORIGIN = dns.name.from_text("example.")
SIGNATURE = "13 2 3600 20300101000000 20200101000000 1 example. AAAA"


def hashed(name, salt="ab"):
    return dns.name.from_text(dns.dnssec.nsec3_hash(name, salt, 1, 1).lower(), ORIGIN)


def chain(owners, nsec3, salt="ab"):
    links = sorted(hashed(name, salt) if nsec3 else name for name in owners)
    text = ""
    for owner, following in pairwise([*links, links[0]]):
        text += f"{owner} NSEC3 1 0 1 {salt} {following[0].decode()}\n" if nsec3 else f"{owner} NSEC {following}\n"
        text += f"{owner} RRSIG {'NSEC3' if nsec3 else 'NSEC'} {SIGNATURE}\n"
    return links, text


def above(name):
    return [name.split(depth)[1] for depth in range(len(name), 1, -1)]


@pytest.mark.parametrize("nsec3", [False, True])
@pytest.mark.parametrize("seed", range(10))
async def test_each_denial_has_exactly_the_records_that_prove_it(serve, seed, nsec3):
    rng = random.Random(seed)

    def some_name():
        return dns.name.Name([*rng.choices("ab*", k=rng.randint(1, 3)), "example", ""])

    hosts = {some_name() for _ in range(6)}
    cut = dns.name.from_text("a0.example.")
    owners = hosts | {ORIGIN, cut, dns.name.from_text("ns.example.")}
    existing = {name for owner in owners for name in above(owner)}
    links, text = chain(existing if nsec3 else owners, nsec3)
    text += "".join(f"{host} TXT t\n" for host in hosts) + f"{cut} NS ns\n"
    text += "".join(f"g{n}.{cut} A 192.0.2.1\n" for n in range(100))
    if nsec3:
        text += "@ NSEC3PARAM 1 0 1 ab\n" + chain(existing, True, salt="cd")[1]
    store = await serve(text)

    def link_for(name):
        wanted = hashed(name) if nsec3 else name
        return max((link for link in links if link <= wanted), default=links[-1])

    for name in {some_name() for _ in range(30)} | {cut, dns.name.from_text("a1.example.")}:
        encloser = next(ancestor for ancestor in above(name) if ancestor in existing)
        wildcard = dns.name.Name(["*", *encloser])
        closer = name.split(len(encloser) + 1)[1] if nsec3 and name != encloser else name
        denied = {name} if name == encloser else {closer, wildcard} | ({encloser} if nsec3 else set())
        for rtype in "MX", "TXT":
            reply = ask(store, name, rtype, want_dnssec=True)
            needed = ({closer} if name != encloser else set()) if reply.answer else denied
            proofs = [rrset for rrset in reply.authority if {rrset.rdtype, rrset.covers} & {NSEC, NSEC3}]
            for signatures in False, True:
                assert {r.name for r in proofs if (r.rdtype == RRSIG) == signatures} == set(map(link_for, needed))
            assert {rrset.ttl for rrset in proofs} <= {300}, "RFC 9077"
            assert (reply.rcode() == dns.rcode.NXDOMAIN) == (not {name, wildcard} & existing)


async def test_opt_out_proves_a_delegation_through_its_closest_encloser(serve):
    links, text = chain({ORIGIN, dns.name.from_text("ns.example.")}, True)
    store = await serve(text + "@ NSEC3PARAM 1 0 1 ab\nsub.ent NS ns\n")
    cover = max((link for link in links if link < hashed("ent.example.")), default=links[-1])
    reply = ask(store, "x.sub.ent.example.", "A", want_dnssec=True)
    assert {rrset.name for rrset in reply.authority if rrset.rdtype == NSEC3} == {hashed(ORIGIN), cover}
    assert ask(store, links[0], "NSEC3").rcode() == dns.rcode.NXDOMAIN


async def test_an_opt_out_chain_is_found_among_the_many_links_of_one_that_is_being_built(serve):
    """A signer that ends opt-out builds the new chain beside the old one, and changes NSEC3PARAM last."""
    signed = {ORIGIN, dns.name.from_text("ns.example.")}
    cuts = {dns.name.from_text(f"d{n}.example.") for n in range(1000)}
    links, text = chain(signed, True)
    text += chain(signed | cuts, True, salt="cd")[1] + "".join(f"{cut} NS ns\n" for cut in cuts)
    store = await serve(text + "@ NSEC3PARAM 1 0 1 ab\n")
    for cut in sorted(cuts)[:30]:
        cover = max((link for link in links if link < hashed(cut)), default=links[-1])
        reply = ask(store, cut, "A", want_dnssec=True)
        assert {rrset.name for rrset in reply.authority if rrset.rdtype == NSEC3} == {hashed(ORIGIN), cover}


@pytest.mark.parametrize("records", ["", "@ NSEC3PARAM 1 0 1 ab\n@ NSEC3 1 0 1 cd 00000000\n", "z NSEC z\n"])
async def test_a_broken_chain_that_leads_back_to_the_apex_still_gives_a_denial(serve, records):
    store = await serve(f"@ RRSIG SOA {SIGNATURE}\n{records}")
    reply = ask(store, "a.example.", "A", want_dnssec=True)
    assert reply.rcode() == dns.rcode.NXDOMAIN
    assert not [rrset for rrset in reply.authority if rrset.rdtype in (NSEC, NSEC3)]


async def test_without_do_there_are_no_proofs(serve):
    store = await serve(chain({ORIGIN}, False)[1] + f"@ RRSIG SOA {SIGNATURE}\n")
    assert len(ask(store, "absent.example.", "A", use_edns=0).authority) == 1
    assert [rrset.ttl for rrset in ask(store, "absent.example.", "A", want_dnssec=True).authority] == [300] * 4


@pytest.mark.parametrize("rfc", ["rfc4035", "rfc5155"])
async def test_the_rfcs_example_responses(serve, test_data, rfc):
    """Beside an answer, the RFCs also show the zone's NS records and their addresses, which are optional."""

    def facts(lines):
        parts = [line.split(None, 4) for line in lines]
        rrsets = [dns.rrset.from_text(owner, 0, "IN", rtype, rdata) for owner, _, _, rtype, rdata in parts]
        return {(rrset.name, rrset[0]) for rrset in rrsets}

    def given(section):
        return {(rrset.name, rdata) for rrset in section for rdata in rrset}

    store = await serve((test_data / "rfc-examples" / f"{rfc}.flat.zone").read_text(), apex="")
    for case in json.loads((test_data / "rfc-examples" / f"{rfc}.responses.json").read_text()):
        reply = ask(store, case["qname"], case["qtype"], want_dnssec=True, tcp=True)
        authority = [line for line in case["authority"] if not case["answer"] or " NSEC" in line]
        assert (reply.rcode(), bool(reply.flags & dns.flags.AA)) == (case["rcode"], "AA" in case["flags"]), case["id"]
        assert given(reply.answer) == facts(case["answer"]), case["id"]
        assert given(reply.authority) == facts(authority), case["id"]
        optional = {str(rdata) for rrset in reply.answer if rrset.rdtype.name == "MX" for rdata in rrset}
        extra = [
            line for line in case["additional"] if not case["answer"] or any(line.split()[0] in mx for mx in optional)
        ]
        assert given(reply.additional) == facts(extra), case["id"]


async def test_the_wildcard_examples_of_rfc_4592(serve, test_data):
    store = await serve((test_data / "rfc-examples" / "rfc4592.zone").read_text(), apex="")
    for line in (test_data / "rfc-examples" / "rfc4592.expected.tsv").read_text().splitlines()[1:]:
        name, rtype, outcome = line.split("\t")
        reply = ask(store, name, rtype)
        kind = "answer" if reply.answer else "nodata" if reply.flags & dns.flags.AA else "referral"
        assert outcome.removeprefix("wildcard-") == ("nxdomain" if reply.rcode() else kind), line
