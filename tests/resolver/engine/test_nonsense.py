"""Servers that answer with any mix of genuine records, under any names, while EXPIRE messages come and time passes."""

import os
import random

import pytest
import trio

from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import AA, NOERROR, NXDOMAIN, RA, SERVFAIL, YXDOMAIN
from secondaryd.wire.ede import EDE_OTHER
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ROOT
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, OTHER, ZONE, gist, question_of, records, wire, zone_records

SEEDS = int(os.environ.get("SECONDARYD_NONSENSE_SEEDS", 4))
CHILD, CHILD_HOST, CHILD_BODY = "sub.z.test.", "127.0.0.12", "www A 192.0.2.9; *.wild CNAME www"
BODY = f"""www A 192.0.2.1; alias CNAME www.sub; a.empty A 192.0.2.2; *.wild A 192.0.2.3; own.wild TXT own
tree DNAME sub; sub NS ns.sub; ns.sub A {CHILD_HOST}; sub DS {Signer(CHILD).ds_text()}; open NS ns.sub"""
FORGED = "www A 192.0.2.66; www CNAME www.open; @ DNAME open.z.test.; www NS ns.sub; test. DNAME open.z.test."
NAMES = "@ www alias empty x.wild own.wild www.tree sub www.sub x.wild.sub absent absent.sub x.www"
QUESTIONS = [f"{name} {rtype}" for name in NAMES.split() for rtype in ("A", "TXT", "CNAME", "DS", "DNSKEY", "NS")]
QUESTIONS.remove("@ DS")  # That is the parent's, which has no anchor.


def scrambler(rng, pool):
    """`pool` holds RRsets, each with its signatures."""

    def scramble(query, reply):
        while rng.random() < 0.35:
            section, move = rng.choice((reply.answer, reply.authority, reply.authority)), rng.randrange(6)
            if move == 0:
                reply.rcode, reply.flags = rng.choice((NOERROR, NXDOMAIN, YXDOMAIN)), reply.flags ^ rng.choice((AA, RA))
            elif move == 1:
                section.clear()
            elif move == 2 and section:
                del section[rng.randrange(len(section))]
            elif move == 3:
                section[:0] = [record._replace(owner=query.question.name) for record in rng.choice(pool)]
            else:
                section[:0] = rng.choice(pool)

    return scramble


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_a_signed_name_gets_the_truth_or_servfail(autojump_clock, world, seed):
    rng, denial = random.Random(seed), ("nsec", "nsec3")[seed % 2]
    random.seed(seed)
    signers, forwarded = (Signer(ZONE, denial), Signer(CHILD, denial)), seed % 4 > 1
    for host in HOST, OTHER:
        await world.serve(BODY, host=host, signer=signers[0])
    for host in (HOST, OTHER) if forwarded else (CHILD_HOST,):
        await world.serve(CHILD_BODY, CHILD, host, signer=signers[1])
    settings = (
        {"forwarders": {ROOT: (UpstreamServer(HOST), UpstreamServer(OTHER))}} if forwarded else {"hosts": (HOST, OTHER)}
    )
    honest = world.resolver(signers[0].ds, **settings)
    truth = {question: await honest.says(question) for question in QUESTIONS}

    pool = {}
    zones = zone_records(BODY, signer=signers[0]), zone_records(CHILD_BODY, CHILD, signer=signers[1]), records(FORGED)
    for index, zone in enumerate(zones):
        for record in zone:
            pool.setdefault((index, record.owner, record.covers or record.rtype), []).append(record)
    for host in world.hosts.values():
        host.tamper = scrambler(rng, list(pool.values()))

    resolver, answered = world.resolver(signers[0].ds, cache_size=30_000, serve_stale=600, **settings), 0
    for question in rng.choices(QUESTIONS, k=400):
        cd = rng.random() < 0.2
        result = await resolver.ask(question, cd)
        assert result.error != (EDE_OTHER, "internal error"), question
        if not cd and result.rcode != SERVFAIL:
            answered += 1
            assert gist(result, question_of(question)[1]) == truth[question], question
        if rng.random() < 0.1:
            resolver.expire(rng.choice(QUESTIONS), rng.choice(list(Scope)), rng.choice((None, 1)))
        await trio.sleep(rng.choice((0, 1, 20, 300)))
    assert answered > 100
    resolver.cache.forget(wire("."))
    assert (len(resolver.cache), resolver.cache.size) == (0, 0)
