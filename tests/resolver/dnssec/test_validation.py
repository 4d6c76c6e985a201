"""Secure, insecure and bogus."""

import random
from dataclasses import replace

import pytest
import trio

from secondaryd.resolver.dnssec import signatures
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import DNSKEY, NOERROR, NSEC, NSEC3, NXDOMAIN, RRSIG, SERVFAIL, SOA, A
from secondaryd.wire.dnssec import MAX_CHECKS_PER_RRSET, key_tag
from secondaryd.wire.ede import (
    EDE_BOGUS,
    EDE_DNSKEY_MISSING,
    EDE_NSEC_MISSING,
    EDE_OTHER,
    EDE_RRSIGS_MISSING,
    EDE_SIGNATURE_EXPIRED,
    EDE_SIGNATURE_NOT_YET_VALID,
    EDE_UNSUPPORTED_ALGORITHM,
    EDE_UNSUPPORTED_DIGEST,
)
from tests.resolver.engine.signer import DAY, WALL, Signer
from tests.resolver.engine.world import HOST, ORIGIN, OTHER, ZONE, gist, question_of, records, wire

BODY = "www A 192.0.2.1; Mail MX 1 WWW; a.empty A 192.0.2.2; *.wild A 192.0.2.3; own.wild A 192.0.2.4; tree DNAME empty"
ANSWERS = {
    "www A": "192.0.2.1",
    "mail MX": "1 WWW.z.test.",
    "www TXT": "NODATA",
    "empty A": "NODATA",
    "absent A": "NXDOMAIN",
    "x.y.www A": "NXDOMAIN",
    "x.y.wild A": "192.0.2.3",
    "x.wild TXT": "NODATA",
    "*.wild A": "192.0.2.3",
    "a.tree A": "192.0.2.2",
    "www DS": "NODATA",
    "www DNSKEY": "NODATA",
}
DENIALS = ["nsec", "nsec3"]
CHILD = "sub.z.test."


async def signed(world, signer=None, body=BODY, **settings):
    signer = signer or Signer(ZONE)
    await world.serve(body, signer=signer)
    return world.resolver(signer.ds, **settings)


async def delegated(world, ds=None, child=None, denial="nsec", host=OTHER):
    await world.serve("www A 192.0.2.9", CHILD, host, signer=child)
    return await signed(world, Signer(ZONE, denial), f"sub NS ns.sub; ns.sub A {host}; {f'sub DS {ds}' if ds else ''}")


def strip(*types):
    def tamper(query, reply):
        for section in () if query.question.rtype == DNSKEY else (reply.answer, reply.authority):
            section[:] = [record for record in section if record.rtype not in types]

    return tamper


def forge(query, reply):
    reply.answer[:] = [r._replace(rdata=bytes([192, 0, 2, 66])) if r.rtype == A else r for r in reply.answer]


@pytest.mark.parametrize("algorithm", [5, 7, 8, 10, 13, 14, 15, 16])
async def test_each_algorithm_validates_and_catches_a_forgery(autojump_clock, world, algorithm):
    resolver = await signed(world, Signer(ZONE, algorithm=algorithm), "www A 192.0.2.1; other A 192.0.2.2")
    assert (await resolver.ask("www A")).secure
    world[HOST].tamper = forge
    assert (await resolver.ask("other A")).error[0] == EDE_BOGUS


@pytest.mark.parametrize("aggressive", [False, True])
@pytest.mark.parametrize("denial", DENIALS)
async def test_every_kind_of_answer_is_secure(autojump_clock, world, denial, aggressive):
    resolver = await signed(world, Signer(ZONE, denial, iterations=3), aggressive=aggressive)
    for question, answer in ANSWERS.items():
        result = await resolver.ask(question)
        assert (gist(result, question_of(question)[1]), result.secure) == (answer, True), question


@pytest.mark.parametrize("denial", DENIALS)
@pytest.mark.parametrize("question", ["www TXT", "absent A", "x.wild A", "x.wild TXT", "empty A"])
async def test_an_answer_without_its_proof_is_bogus(autojump_clock, world, denial, question):
    resolver = await signed(world, Signer(ZONE, denial))
    world[HOST].tamper = strip(NSEC, NSEC3)
    result = await resolver.ask(question)
    assert (result.rcode, result.error[0]) == (SERVFAIL, EDE_NSEC_MISSING)


@pytest.mark.parametrize("denial", DENIALS)
async def test_no_mix_of_a_zones_own_records_makes_a_false_answer_valid(autojump_clock, world, denial):
    signer, rng, answers = Signer(ZONE, denial), random.Random(1), {**ANSWERS, "own.wild A": "192.0.2.4"}
    await world.serve(BODY, signer=signer)
    with world[HOST].store.snapshot(ORIGIN) as snapshot:
        zone = list(snapshot.records())
    proofs = [r for r in zone if {r.rtype, r.covers} & {NSEC, NSEC3, SOA}]
    wildcard = [r for r in zone if r.owner == wire("*.wild") and A in (r.rtype, r.covers)]

    def recombine(query, reply):
        if query.question.rtype != DNSKEY:
            owners = {ORIGIN, *rng.sample(sorted({r.owner for r in proofs}), 4)}
            reply.rcode, reply.authority = rng.choice((NOERROR, NXDOMAIN)), [r for r in proofs if r.owner in owners]
            reply.answer = [
                r._replace(owner=query.question.name) for r in wildcard if query.question.rtype == A
            ] * rng.randrange(2)

    world[HOST].tamper, outcomes = recombine, set()
    for question in rng.choices(list(answers), k=120):
        said = await world.resolver(signer.ds, minimise=False).says(question)
        assert said in (answers[question], "SERVFAIL"), question
        outcomes.add(said == "SERVFAIL")
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("validity", "code"),
    [
        ((WALL - 2 * DAY, WALL - DAY), EDE_SIGNATURE_EXPIRED),
        ((WALL + DAY, WALL + 2 * DAY), EDE_SIGNATURE_NOT_YET_VALID),
    ],
)
async def test_a_signature_out_of_its_time_is_bogus(autojump_clock, world, validity, code):
    resolver = await signed(world, Signer(ZONE, validity=validity))
    assert (await resolver.ask("www A")).error[0] == code


async def test_data_is_kept_no_longer_than_its_signature_allows(autojump_clock, world):
    resolver = await signed(
        world, Signer(ZONE, validity=(WALL - DAY, WALL + 100)), "www A 192.0.2.1; short 20 A 192.0.2.1"
    )
    world[HOST].tamper = lambda query, reply: setattr(reply, "answer", [r._replace(ttl=9999) for r in reply.answer])
    assert [(await resolver.ask(question)).answer[0].ttl for question in ("www A", "short A")] == [100, 20]


async def test_missing_signatures_are_named(autojump_clock, world):
    resolver = await signed(world)
    await resolver.ask("www DS")
    world[HOST].tamper = strip(RRSIG)
    assert (await resolver.ask("www A")).error == (
        EDE_RRSIGS_MISSING,
        "www.z.test. A: no signature, though its zone is signed",
    )


async def test_cd_gets_bogus_data_and_others_do_not(autojump_clock, world):
    resolver = await signed(world)
    world[HOST].tamper = forge
    assert [await resolver.says("www A", cd) for cd in (True, False, True)] == ["192.0.2.66", "SERVFAIL", "192.0.2.66"]
    assert not (await resolver.ask("www A", cd=True)).secure
    world[HOST].tamper = strip()
    await trio.sleep(20)
    assert await resolver.says("www A") == "192.0.2.1"


async def test_another_servers_copy_replaces_a_bogus_one(autojump_clock, world):
    resolver = await signed(world, hosts=(HOST, OTHER))
    await resolver.ask("@ SOA")
    await world.serve(BODY, host=OTHER, signer=Signer(ZONE))
    world[HOST].tamper = forge
    assert await resolver.says("www A") == "192.0.2.1"


@pytest.mark.parametrize("host", [HOST, OTHER])
@pytest.mark.parametrize("digest", ["SHA1", "SHA256", "SHA384"])
async def test_trust_follows_a_ds_record(autojump_clock, world, digest, host):
    child = Signer(CHILD)
    resolver = await delegated(world, child.ds_text(digest), child, host=host)
    assert (await resolver.ask("www.sub A")).secure
    assert await resolver.zone_keys(child.origin) == (child.key,)


@pytest.mark.parametrize("host", [HOST, OTHER])
@pytest.mark.parametrize("child", [None, Signer(CHILD)], ids=["unsigned", "island"])
@pytest.mark.parametrize("denial", [*DENIALS, "opt-out"])
async def test_a_zone_without_ds_is_insecure(autojump_clock, world, denial, child, host):
    resolver = await delegated(world, None, child, denial, host)
    results = [await resolver.ask(question) for question in ("www.sub A", "absent.sub A", "sub A")]
    assert [(result.rcode, result.secure) for result in results] == [
        (NOERROR, False),
        (NXDOMAIN, False),
        (NOERROR, False),
    ]
    assert await resolver.zone_keys(wire("sub")) == ()


@pytest.mark.parametrize(
    ("child", "code"), [(None, EDE_RRSIGS_MISSING), (Signer(CHILD, label="other"), EDE_DNSKEY_MISSING)]
)
async def test_a_zone_that_does_not_match_its_ds_is_bogus(autojump_clock, world, child, code):
    resolver = await delegated(world, Signer(CHILD).ds_text(), child)
    assert (await resolver.ask("www.sub A")).error[0] == code


@pytest.mark.parametrize(("ds", "code"), [("1 200 2", EDE_UNSUPPORTED_ALGORITHM), ("1 15 200", EDE_UNSUPPORTED_DIGEST)])
async def test_a_ds_that_we_cannot_follow_is_insecure(autojump_clock, world, ds, code):
    result = await (await delegated(world, f"{ds} {'ab' * 32}", Signer(CHILD))).ask("www.sub A")
    assert (result.rcode, result.secure, result.error[0]) == (NOERROR, False, code)


@pytest.mark.parametrize(
    "signer", [Signer(ZONE, "opt-out"), Signer(ZONE, "nsec3", iterations=51)], ids=["opt-out", "costly"]
)
async def test_weak_denials_are_insecure_and_not_reused(autojump_clock, world, signer):
    resolver = await signed(world, signer, "www A 192.0.2.1")
    for index in range(8):
        result = await resolver.ask(f"n{index} A")
        assert (result.rcode, result.secure) == (NXDOMAIN, False)
    assert resolver.counters["synthesized"] == 0
    assert (await resolver.ask("www A")).secure


async def test_anchors_can_change_under_a_warm_cache(autojump_clock, world):
    resolver = await delegated(world, Signer(CHILD).ds_text())
    assert await resolver.says("www.sub A") == "SERVFAIL"
    resolver.reconfigure(replace(resolver.settings, negative_trust_anchors=frozenset([wire("sub")])))
    assert await resolver.says("www.sub A") == "192.0.2.9"
    assert (await resolver.ask("@ SOA")).secure
    resolver.reconfigure(replace(resolver.settings, trust_anchors=(Signer(ZONE, label="other").key,)))
    assert (await resolver.ask("@ SOA")).error == (EDE_DNSKEY_MISSING, "no key of z.test. matches its trust anchor")
    resolver.reconfigure(replace(resolver.settings, trust_anchors=(Signer(ZONE).key,)))
    assert (await resolver.ask("@ SOA")).secure


async def test_a_heap_of_signatures_costs_few_checks(autojump_clock, world, monkeypatch):
    resolver, checks = await signed(world), []
    await resolver.ask("@ SOA")
    monkeypatch.setattr(signatures, "verifies", lambda *arguments: checks.append(arguments))
    good = Signer(ZONE).signature(records("www A 192.0.2.1"))
    heap = [good._replace(rdata=good.rdata[:-1] + bytes([index])) for index in range(200)]
    world[HOST].tamper = lambda query, reply: reply.answer.extend(heap)
    assert await resolver.says("www A") == "SERVFAIL"
    assert len(checks) == MAX_CHECKS_PER_RRSET


async def test_the_sentinel_tells_which_root_key_we_trust(autojump_clock, world):
    root = Signer(".")
    await world.serve("* A 192.0.2.1", ".", signer=root)
    resolver, tag = world.resolver(root.ds, root_hints=(UpstreamServer(HOST),)), key_tag(root.key.rdata)
    labels = [f"{claim}-ta-{number:05}" for number in (tag, tag ^ 1) for claim in ("is", "not")]
    assert [(await resolver.ask(f"root-key-sentinel-{label}. A")).rcode for label in labels] == [
        0,
        SERVFAIL,
        SERVFAIL,
        0,
    ]


@pytest.mark.parametrize("denial", DENIALS)
async def test_damaged_replies_never_pass_or_crash(autojump_clock, world, denial):
    signer, rng = Signer(ZONE, denial), random.Random(2)
    await world.serve(BODY, signer=signer)

    def damage(query, reply):
        if (section := reply.answer or reply.authority) and rng.random() < 0.6:
            index = rng.randrange(len(section))
            rdata, at = section[index].rdata, rng.randrange(len(section[index].rdata))
            section[index] = section[index]._replace(
                rdata=rdata[:at] + rng.randbytes(1) + rdata[at + 1 :] * rng.randrange(2)
            )

    world[HOST].tamper = damage
    for question in rng.choices(list(ANSWERS), k=150):
        result = await world.resolver(signer.ds).ask(question)
        assert result.error != (EDE_OTHER, "internal error")
        assert gist(result, question_of(question)[1]).lower() in (ANSWERS[question].lower(), "servfail")


async def test_an_anchor_that_no_route_reaches_is_explained(autojump_clock, world):
    await world.serve(BODY, signer=Signer(ZONE))
    result = await world.resolver(Signer(".").ds).ask("www A")
    assert (result.rcode, result.error[1]) == (SERVFAIL, "no stub, forwarder or root hints lead to test.")


async def test_a_forged_proof_cannot_ride_along_with_a_secure_answer(autojump_clock, world):
    resolver = await signed(world)
    proof = records("a NSEC z A")
    rider = Signer(ZONE).signature(records("* A 192.0.2.1"))._replace(owner=wire("www"))

    def add(query, reply):
        if query.question.rtype == A:
            reply.answer.append(rider)
            reply.authority += [*proof, Signer(ZONE, label="forger").signature(proof)]

    world[HOST].tamper = add
    assert await resolver.says("www A") == "SERVFAIL"
