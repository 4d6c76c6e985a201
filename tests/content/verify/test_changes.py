"""Checking a change gives the verdict that checking the whole zone does."""

import os
import random
import time
from collections import Counter

import pytest

from secondaryd.content.errors import VerificationError
from secondaryd.content.verify import changes, signatures
from secondaryd.store.data.overlay import Overlay
from secondaryd.store.draft import Draft
from secondaryd.store.header import FOREVER
from secondaryd.wire.constants import NSEC, NSEC3, SOA
from tests.content.masterfile.files import ORIGIN, in_order
from tests.content.verify import model
from tests.store.stores import ROOMY, load, open_store

STEPS = int(os.environ.get("SECONDARYD_STEPS", 300))


def passes(check):
    try:
        check()
    except VerificationError:
        return False
    return True


def with_slips(rng, old, new):
    """A signer's mistakes: a part of the change is not made, a record is lost, or an opt-out flag is wrong."""
    for _ in range(rng.choice([0, 0, 1, 1, 2])):
        differing = model.listed(one for one in old ^ new if one.rtype != SOA)
        links = model.listed(one for one in new if one.rtype in (NSEC, NSEC3))
        slip = rng.randrange(5)
        if slip == 0 and differing:
            new = new ^ {rng.choice(differing)}
        elif slip == 1 and differing:
            name = rng.choice(differing).owner
            new = new ^ {one for one in differing if one.owner == name}
        elif slip == 2:
            new = new - {rng.choice(model.listed(one for one in new if one.rtype != SOA))}
        elif slip == 3 and links and (link := rng.choice(links)).rtype == NSEC3:
            new = new - {link} | {link._replace(rdata=bytes([1, link.rdata[1] ^ 1]) + link.rdata[2:])}
        elif slip == 4:  # A whole and closed chain, for other content.
            new = new ^ {model.random_record(rng)}
    return new


@pytest.mark.parametrize("kind", ["nsec", "nsec3", "opt-out"])
async def test_both_ways_give_the_same_verdict(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(signatures, "verifies", model.verifies)
    rng, store, now, seen = random.Random(kind), open_store(tmp_path), time.time(), Counter()
    content, opted_in = model.apex(kind), set()
    unsigned = model.chained(content | {model.soa(0)}, kind)
    await load(store, ORIGIN, list(served := model.signed(unsigned)))
    for serial in range(1, STEPS):
        own = model.listed(one for one in content if one.owner != ORIGIN)
        next_content = content ^ {model.random_record(rng) for _ in range(rng.randrange(3))}
        next_content -= set(rng.sample(own, min(len(own), rng.randrange(1 + len(own) // 4))))
        next_in = opted_in ^ {model.random_record(rng).owner for _ in range(rng.randrange(2))}
        proper = model.chained(next_content | {model.soa(serial)}, kind, lambda name, kept=next_in: name not in kept)
        next_unsigned = with_slips(rng, unsigned, proper)
        wanted = model.signed(next_unsigned)
        if rng.random() < 0.2:
            wanted = with_slips(rng, served, wanted)
        verdict = passes(lambda wanted=wanted: signatures.verify(ORIGIN, in_order(wanted), now))

        with store.read() as txn:
            base = txn.header(ORIGIN)
        with Draft(store, ORIGIN, base, ROOMY) as draft:
            edits = [(False, one) for one in served - wanted] + [(True, one) for one in wanted - served]
            await draft.edit(edit for edit in edits if edit[1].rtype != SOA)
            await draft.seal(model.soa(serial), incremental=True)
            with Overlay(store.database, ORIGIN, base, {}) as old, draft.overlay() as new:
                assert set(new.records()) == wanted
                steps = changes.verify(ORIGIN, old, new, new.replaced_names(), now, ())
                try:
                    assert passes(lambda steps=steps: list(steps)) == verdict, serial
                    seen[verdict] += 1
                except changes.NeedsWholeZone:
                    seen["whole"] += 1
            if verdict:
                await draft.compare(for_caches=False)
                await store.write(lambda txn: draft.publish(txn, FOREVER))
                content, opted_in, unsigned, served = next_content, next_in, next_unsigned, wanted
    assert min(seen[True], seen[False]) > STEPS / 5 > seen["whole"], seen


async def test_an_rrset_that_has_not_changed_is_not_checked_again(tmp_path, monkeypatch):
    checked = []
    monkeypatch.setattr(signatures, "verifies", lambda *check: checked.append(check) or model.verifies(*check))
    store = open_store(tmp_path)
    served, wanted = (model.signed(model.chained(model.apex("nsec") | {model.soa(n)}, "nsec")) for n in (0, 1))
    await load(store, ORIGIN, list(served))
    with store.read() as txn:
        base = txn.header(ORIGIN)
    with Draft(store, ORIGIN, base, ROOMY) as draft:
        edits = [(False, one) for one in served - wanted] + [(True, one) for one in wanted - served]
        await draft.edit(edit for edit in edits if edit[1].rtype != SOA)
        await draft.seal(model.soa(1), incremental=True)
        with Overlay(store.database, ORIGIN, base, {}) as old, draft.overlay() as new:
            list(changes.verify(ORIGIN, old, new, new.replaced_names(), time.time(), ()))
    assert [int.from_bytes(data[:2]) for *_, data in checked] == [SOA]
