"""The cache on its way to another process."""

import re

import pytest
import trio
from msgspec import DecodeError

from secondaryd.resolver.cache import snapshot
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import ZONE
from tests.store.stores import wire

BODY = "www A 192.0.2.1; other A 192.0.2.2; third A 192.0.2.3"


def hand_over(old, new):
    return sum(snapshot.restore(new.cache, new.settings, snapshot.save(old.cache, old.settings)))


async def warm(world, signer):
    await world.serve(BODY, signer=signer)
    old = world.resolver(signer.ds)
    for question in "www A", "other A", "third A", "absent A":
        await old.ask(question)
    world.questions()
    return old


async def test_ttls_verdicts_and_proofs_are_kept(autojump_clock, world):
    signer = Signer(ZONE)
    old, new = await warm(world, signer), world.resolver(signer.ds)
    await trio.sleep(100)
    assert hand_over(old, new) == len(old.cache)
    for question in "www A", "absent A", "absenter A":
        before, after = await old.ask(question), await new.ask(question)
        assert (after.answer, after.authority, after.secure) == (before.answer, before.authority, True)
    assert world.asked == [] and new.counters["validated_secure"] == 0


async def test_an_expire_message_to_either_process_counts(autojump_clock, world):
    signer = Signer(ZONE)
    old, new = await warm(world, signer), world.resolver(signer.ds)
    await new.ask("www A")
    old.expire("www A")
    new.expire("other A")
    await trio.sleep(20)
    hand_over(old, new)
    assert [new.knows(f"{name} A") for name in ("www", "other", "third")] == [False, False, True]
    assert (await new.ask("www A")).answer[0].ttl <= 3
    await trio.sleep(41)
    assert (await new.ask("www A")).answer[0].ttl > 3


async def test_other_anchors_validate_it_again(autojump_clock, world):
    old = await warm(world, Signer(ZONE))
    new = world.resolver(Signer("far.test.").ds._replace(owner=old.settings.trust_anchors[0].owner))
    hand_over(old, new)
    assert await new.says("www A") == "SERVFAIL"


async def test_an_unknown_format_is_refused(autojump_clock, world, monkeypatch):
    old = await warm(world, Signer(ZONE))
    parts = list(snapshot.save(old.cache, old.settings))
    monkeypatch.setattr(snapshot, "FORMAT", 2)
    with pytest.raises(ValueError, match="format 1"):
        list(snapshot.restore(old.cache, old.settings, parts))


async def test_a_snapshot_with_a_malformed_name_is_refused_wherever_that_stands(world):
    old = await warm(world, Signer(ZONE))
    old.cache.expire(wire(f"gone.{ZONE}"), 1)
    head, entries = snapshot.save(old.cache, old.settings)
    name = wire(f"www.{ZONE}")
    gone = wire(f"gone.{ZONE}")
    damaged = [[head.replace(gone, gone[:-1] + b"?"), entries]]
    for found in re.finditer(re.escape(b"\xc4" + bytes([len(name)]) + name), entries):
        damaged.append([head, entries[: found.end() - 1] + b"?" + entries[found.end() :]])
    assert len(damaged) >= 3
    for parts in damaged:
        with pytest.raises(DecodeError, match="a name is malformed"):
            list(snapshot.restore(old.cache, old.settings, parts))
