import random

import dns.flags
import dns.message
import dns.rcode
import pytest

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Record
from tests.answer.conftest import APEX
from tests.store.stores import CLIENT, ask, load, records_of, respond, wire

ZONE = f"""
www A 192.0.2.1
www 60 TXT t
alias CNAME wWw
out CNAME elsewhere.test.
dangling CNAME absent
loop1 CNAME loop2
loop2 CNAME loop1
*.wild A 192.0.2.2
named.wild TXT n
*.hop CNAME www
a.b.c A 192.0.2.3
tree DNAME c
long DNAME {"x" * 63}.{"y" * 63}.{"z" * 63}.test.
into CNAME deep.sub
sub NS ns.sub
sub NS ns
sub NS ns.elsewhere.test.
sub DS 1 13 2 {"ab" * 32}
ns.sub A 192.0.2.4
mail MX 1 www
mail MX 2 ns.sub
"""


def short(section):
    return [f"{rrset.name} {rrset.rdtype.name}".replace(".example.", "") for rrset in section]


@pytest.mark.parametrize(
    ("question", "rcode", "answer", "authority", "additional"),
    [
        ("www A", "NOERROR", ["www A"], [], []),
        ("www MX", "NOERROR", [], ["example. SOA"], []),
        ("www ANY", "NOERROR", ["www A"], [], []),
        ("absent A", "NXDOMAIN", [], ["example. SOA"], []),
        ("b.c A", "NOERROR", [], ["example. SOA"], []),
        ("x.b.c A", "NXDOMAIN", [], ["example. SOA"], []),
        ("alias A", "NOERROR", ["alias CNAME", "wWw A"], [], []),
        ("alias CNAME", "NOERROR", ["alias CNAME"], [], []),
        ("alias MX", "NOERROR", ["alias CNAME"], ["example. SOA"], []),
        ("out A", "NOERROR", ["out CNAME"], [], []),
        ("dangling A", "NXDOMAIN", ["dangling CNAME"], ["example. SOA"], []),
        ("loop1 A", "NOERROR", ["loop1 CNAME", "loop2 CNAME"], [], []),
        ("x.y.wild A", "NOERROR", ["x.y.wild A"], [], []),
        ("x.wild MX", "NOERROR", [], ["example. SOA"], []),
        ("named.wild A", "NOERROR", [], ["example. SOA"], []),
        ("x.named.wild A", "NXDOMAIN", [], ["example. SOA"], []),
        ("x.hop A", "NOERROR", ["x.hop CNAME", "www A"], [], []),
        ("a.b.tree A", "NOERROR", ["tree DNAME", "a.b.tree CNAME", "a.b.c A"], [], []),
        ("tree A", "NOERROR", [], ["example. SOA"], []),
        (f"{'q' * 63}.long A", "YXDOMAIN", ["long DNAME"], [], []),
        ("into A", "NOERROR", ["into CNAME"], ["sub NS"], ["ns.sub A", "ns A"]),
        ("sub DS", "NOERROR", ["sub DS"], [], []),
        ("mail MX", "NOERROR", ["mail MX"], [], ["www A"]),
    ],
)
async def test_authoritative_answers(serve, question, rcode, answer, authority, additional):
    name, rtype = question.split()
    reply = ask(await serve(ZONE), f"{name}.example.", rtype)
    assert (dns.rcode.to_text(reply.rcode()), bool(reply.flags & dns.flags.AA)) == (rcode, True)
    assert [short(section) for section in reply.sections[1:]] == [answer, authority, additional]


@pytest.mark.parametrize(("name", "rtype"), [("sub", "NS"), ("ns.sub", "A"), ("x.y.sub", "DS")])
async def test_names_at_or_below_a_cut_get_a_referral(serve, name, rtype):
    reply = ask(await serve(ZONE), f"{name}.example.", rtype, want_dnssec=True)
    assert not reply.flags & dns.flags.AA
    assert [short(section) for section in reply.sections[1:]] == [[], ["sub NS"], ["ns.sub A", "ns A"]]


async def test_ds_comes_from_the_parent_when_we_have_both_sides(serve):
    await serve(ZONE)
    store = await serve("", "sub.example.")
    assert short(ask(store, "sub.example.", "DS").answer) == ["sub DS"]
    assert short(ask(store, "sub.example.", "SOA").answer) == ["sub SOA"]
    assert short(ask(store, "example.", "DS").authority) == ["example. SOA"]
    await serve("", "grand.child.sub.example.")
    store = await serve("child NS ns", "sub.example.")
    assert short(ask(store, "grand.child.sub.example.", "DS").authority) == ["grand.child.sub SOA"]
    assert ask(store, "other.", "SOA").rcode() == dns.rcode.REFUSED


async def test_the_question_keeps_its_case_and_so_does_rdata(serve):
    reply = ask(await serve(ZONE), "aLiAs.example.", "A")
    assert (str(reply.question[0].name), str(reply.answer[0][0])) == ("aLiAs.example.", "wWw.example.")


async def test_an_rrset_has_its_lowest_ttl_and_a_denial_the_soa_minimum(serve):
    store = await serve("")
    mixed = [Record(wire("m.example."), 1, ttl, bytes([192, 0, 2, ttl])) for ttl in (90, 30, 60)]
    await load(store, wire("example."), records_of("example.", APEX) + mixed)
    reply = respond(store, dns.message.make_query("m.example.", "A").to_wire())
    assert [rrset.ttl for rrset in dns.message.from_wire(reply, one_rr_per_rrset=True).answer] == [30, 30, 30]
    assert ask(store, "absent.example.", "A").authority[0].ttl == 300


async def test_a_large_answer_is_truncated_over_udp_only(serve):
    store = await serve("".join(f"big TXT {n:0200}\n" for n in range(10)))
    for options in {}, {"use_edns": 0, "payload": 4096}:
        reply = ask(store, "big.example.", "TXT", **options)
        assert (bool(reply.flags & dns.flags.TC), reply.answer) == (True, [])
    assert len(ask(store, "big.example.", "TXT", tcp=True).answer[0]) == 10


@pytest.mark.parametrize(("where", "truncated"), [("sub", True), ("sibling", False)])
async def test_only_glue_below_the_cut_must_fit(serve, where, truncated):
    text = "".join(f"sub NS n{n}.{where}\nn{n}.{where} AAAA ::{n}\nn{n}.{where} A 192.0.2.{n}\n" for n in range(1, 14))
    reply = ask(await serve(text), "sub.example.", "A")
    assert bool(reply.flags & dns.flags.TC) == truncated
    assert truncated or (len(reply.authority[0]) == 13 and 0 < len(reply.additional) < 26)


async def test_a_chain_without_end_is_cut_off(serve):
    store = await serve("".join(f"c{n} CNAME c{n + 1}\n" for n in range(100)))
    assert len(ask(store, "c0.example.", "A", tcp=True).answer) == 32


async def test_the_root_zone_is_a_zone_like_any_other(serve):
    store = await serve("tld NS ns.tld.\nns.tld A 192.0.2.1\n", ".")
    assert short(ask(store, "x.tld.", "A").additional) == ["ns.tld. A"]
    assert short(ask(store, "absent.", "A").authority) == short(ask(store, ".", "DS").authority) == [". SOA"]


@pytest.mark.parametrize("max_bytes", [4000, 1 << 20])
async def test_a_remembered_response_is_the_same_response_and_dies_with_its_version(serve, max_bytes):
    store, rng = await serve(ZONE + "".join(f"big MX {n} www\n" for n in range(40))), random.Random(1)
    plain, remembering = Responder(Policy()), Responder(Policy(), cache=ResponseCache(max_bytes))
    names = ["www", "WWW", "alias", "absent", "x.wild", "into", "x.sub", "mail", "big", "a.b.tree"]
    for text in None, ZONE.replace("192.0.2.1", "192.0.2.9"):
        store = await serve(text) if text else store
        with store.read() as txn:
            for responder in plain, remembering:
                responder.read_from(txn)
            for _ in range(1500):
                edns = rng.choice((None, Edns(), Edns(600, True), Edns(options=((9, b""),))))
                question = Question(wire(f"{rng.choice(names)}.example."), rng.choice((1, 15)))
                packet, stream = (
                    Message(rng.getrandbits(16), question=question, edns=edns).to_wire(),
                    rng.random() < 0.2,
                )
                assert remembering.respond(packet, CLIENT, stream) == plain.respond(packet, CLIENT, stream)
                assert remembering.writer.to_bytes() == plain.writer.to_bytes()
