"""Answers made from cached proofs (RFC 8198), and their TTLs (RFC 9077)."""

import pytest
import trio

from secondaryd.resolver import budget
from secondaryd.wire.constants import NXDOMAIN, SOA
from secondaryd.wire.expire import Scope
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, OTHER, ZONE

pytestmark = pytest.mark.parametrize("denial", ["nsec", "nsec3"])
BODY = "www A 192.0.2.1; *.wild 86400 A 192.0.2.2"


async def warmed(world, signer, body=BODY, names=("a{}", "x{}", "a{}.wild"), **details):
    """A resolver that has seen enough of the zone's proofs to need no more."""
    await world.serve(body, signer=signer, **details)
    world[HOST].delay = lambda: 0
    resolver = world.resolver(signer.ds)
    for question in ["www TXT", "www A"] + [f"{name.format(index)} A" for name in names for index in range(25)]:
        await resolver.ask(question)
    world.questions()
    return resolver


def as_before_rfc_9077(soa_ttl, own_ttl):
    def tamper(query, reply):
        reply.authority = [r._replace(ttl=soa_ttl if SOA in (r.rtype, r.covers) else own_ttl) for r in reply.authority]

    return tamper


async def test_denials_and_wildcard_answers_need_no_query(autojump_clock, world, denial):
    resolver = await warmed(world, Signer(ZONE, denial))
    questions = ["b A", "deep.b MX", "www AAAA", "b.wild A", "deep.b.wild A"]
    assert [await resolver.says(q) for q in questions] == ["NXDOMAIN", "NXDOMAIN", "NODATA", "192.0.2.2", "192.0.2.2"]
    assert all([(await resolver.ask(question)).secure for question in questions])
    assert world.questions() == []


async def test_it_can_be_turned_off(autojump_clock, world, denial):
    signer = Signer(ZONE, denial)
    await world.serve(BODY, signer=signer)
    resolver = world.resolver(signer.ds, aggressive=False)
    await resolver.ask("www TXT")
    assert not resolver.knows("www AAAA")


@pytest.mark.parametrize(
    ("soa_ttl", "minimum", "own_ttl", "kept"),
    [
        pytest.param(900, 86400, 86400, 900, id="the example of RFC 9077 section 1"),
        pytest.param(3600, 300, 3600, 300, id="MINIMUM"),
        pytest.param(3600, 3600, 120, 120, id="the record's own TTL"),
        pytest.param(86400, 86400, 86400, 10800, id="three hours"),
    ],
)
async def test_a_denial_lives_for_the_least_of_four_times(
    autojump_clock, world, denial, soa_ttl, minimum, own_ttl, kept
):
    world[HOST].tamper = as_before_rfc_9077(soa_ttl, own_ttl)
    soa = f"{soa_ttl} SOA primary dnsadmin {{}} 1800 900 604800 {minimum}"
    resolver = await warmed(world, Signer(ZONE, denial, denial_ttl=own_ttl), soa=soa)
    await trio.sleep(kept - 10)
    result = await resolver.ask("b A")
    assert (result.rcode, {record.ttl for record in result.authority}, world.questions()) == (NXDOMAIN, {10}, [])
    await trio.sleep(10)
    assert not any(map(resolver.knows, ["b A", "c A", "www MX", "b.wild A"]))


async def test_a_wildcards_answer_lives_no_longer_than_its_proof(autojump_clock, world, denial):
    resolver = await warmed(world, Signer(ZONE, denial, denial_ttl=120))
    assert [(await resolver.ask(question)).answer[0].ttl for question in ("a0.wild A", "b.wild A")] == [120, 120]


@pytest.mark.parametrize(
    ("added", "question"), [("b", "b A"), ("deep.b", "deep.b A"), ("www", "www AAAA"), ("b.wild", "b.wild A")]
)
async def test_an_expire_message_removes_the_proofs_against_its_name(autojump_clock, world, denial, added, question):
    signer = Signer(ZONE, denial)
    resolver = await warmed(world, signer)
    await world.serve(f"{BODY}; {added} A 192.0.2.7; {added} AAAA 2001:db8::7", serial=2, signer=signer)
    resolver.expire(question, serial=2)
    assert await resolver.says(question) in ("192.0.2.7", "2001:db8::7")
    assert resolver.knows("a0 A")


async def test_a_subtree_loses_the_proofs_about_names_in_it(autojump_clock, world, denial):
    signer = Signer(ZONE, denial)
    resolver = await warmed(world, signer, f"{BODY}; host.sub A 192.0.2.3")
    await resolver.ask("host.sub TXT")
    await world.serve(f"{BODY}; sub NS ns.sub; ns.sub A {OTHER}", serial=2, signer=signer)
    await world.serve("host MX 1 @", "sub.z.test.", OTHER)
    resolver.expire("sub NS", Scope.SUBTREE, serial=2)
    assert await resolver.says("host.sub MX") == "1 sub.z.test."


async def test_a_parents_proofs_say_nothing_of_its_child(autojump_clock, world, denial):
    await world.serve("@ A 192.0.2.8; www A 192.0.2.9", "sub.z.test.", OTHER)
    resolver = await warmed(world, Signer(ZONE, denial), f"{BODY}; sub NS ns.sub; ns.sub A {OTHER}", ("a{}", "t{}"))
    await resolver.ask("sub DS")
    assert [await resolver.says(question) for question in ("sub A", "www.sub A")] == ["192.0.2.8", "192.0.2.9"]


async def test_a_proof_that_came_without_an_soa_is_held_to_one_that_comes_later(autojump_clock, world, denial):
    signer, hosts = Signer(ZONE, denial, denial_ttl=7200), ";".join(f"h{n}.wild A 192.0.2.1" for n in range(20))
    await world.serve(f"{BODY}; {hosts}", signer=signer, soa="300 SOA ns admin {} 1 1 1 300")
    world[HOST].tamper = as_before_rfc_9077(300, 7200)
    resolver = world.resolver(signer.ds, minimise=False)
    await resolver.ask("h3x.wild A")
    await trio.sleep(400)
    assert resolver.knows("a.h3x.wild A")
    await resolver.ask("www TXT")
    assert not resolver.knows("b.h3x.wild A")


async def test_a_search_of_the_proofs_that_costs_too_much_falls_back_to_asking(
    autojump_clock, world, denial, monkeypatch
):
    resolver = await warmed(world, Signer(ZONE, denial), f"{BODY}; *.other A 192.0.2.3")
    monkeypatch.setattr(budget, "MAX_HASHES", 20)
    assert await resolver.says(f"{'a.' * 30}other A") == "192.0.2.3"
