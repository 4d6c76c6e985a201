"""Relaying dynamic updates, with primaries that misbehave."""

from dataclasses import replace

import pytest
import trio

from secondaryd.net.client import Client
from secondaryd.peers import updates
from secondaryd.wire.constants import (
    FORMERR,
    NOERROR,
    NOTAUTH,
    NOTIMP,
    NXDOMAIN,
    NXRRSET,
    REFUSED,
    SERVFAIL,
    TC,
    UPDATE,
    YXDOMAIN,
    YXRRSET,
)
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.tsig import Key, Tsig
from tests.simulation.puppet import SOA, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire

SETTINGS = f'forward_updates = ["10.0.0.0/8", "key:k"]\n[keys.k]\nsecret = "{"A" * 43}="'
NOTZONE = 10
CLIENT = Client("10.0.0.1")


def update(ident=7, zone=ZONE):
    return Message(ident, question=Question(wire(zone), SOA), opcode=UPDATE, authority=[a("new")])


@pytest.fixture
async def relay(autojump_clock, world):
    primaries = Puppet(world), Puppet(world, "192.0.2.2")
    node = await follow(
        world, *primaries, extra=f"{SETTINGS}\n[limits]\nupdates_per_primary = 2", zones=("plain.", ZONE)
    )

    async def send(message, client=CLIENT):
        reply = await node.daemon.updates.forward(node.requests.update_to_forward(message.to_wire(), client))
        return reply and Message.from_wire(reply)

    return node, primaries, send


@pytest.mark.parametrize(
    ("first", "rcode"),
    [(final, final) for final in (REFUSED, NXDOMAIN, YXDOMAIN, YXRRSET, NXRRSET)]
    + [(other, NOERROR) for other in (SERVFAIL, NOTIMP, NOTAUTH, NOTZONE, FORMERR, 100, b"junk")],
)
async def test_only_a_primary_that_cannot_decide_is_passed_over(autojump_clock, relay, first, rcode):
    _, (one, _), send = relay
    one.script[SOA] = lambda request: iter_of(one.say(request, rcode=first) if first in range(16) else first)
    reply = await send(update())
    assert (reply.id, reply.rcode) == (7, rcode)


@pytest.mark.parametrize("rcodes", [(NOTAUTH, SERVFAIL), (NOTIMP, NOTAUTH), (NOTAUTH, FORMERR)])
async def test_the_client_hears_the_most_telling_rejection(autojump_clock, relay, rcodes):
    _, primaries, send = relay
    for primary, rcode in zip(primaries, rcodes, strict=True):
        primary.script[SOA] = lambda request, say=primary.say, rcode=rcode: iter_of(say(request, rcode=rcode))
    assert (await send(update())).rcode == NOTAUTH


async def test_the_refusal_of_a_secondary_is_not_final(autojump_clock, relay):
    node, (one, _), _ = relay
    one.script[SOA] = lambda request: iter_of(one.say(request, rcode=REFUSED))
    allowed = node.requests.update_to_forward(update().to_wire(), CLIENT)
    first, second = allowed.primaries
    reply = await node.daemon.updates.forward(allowed._replace(primaries=(replace(first, require_expire=True), second)))
    assert Message.from_wire(reply).rcode == NOERROR


def iter_of(*items):
    yield from items


async def test_a_rule_with_a_key_needs_a_signature_that_verifies(autojump_clock, relay):
    node, _, _ = relay
    outsider = Client("198.51.100.1")
    good, bad = (Tsig(Key(b"\1k\0", "hmac-sha256", bytes([n] * 32))).sign(update().to_wire()) for n in (0, 1))
    allowed = [bool(node.requests.update_to_forward(one, who)) for one in (good, bad) for who in (CLIENT, outsider)]
    assert allowed == [True, True, True, False]
    assert node.tell(update(), outsider.host)[0].rcode == REFUSED
    assert node.tell(update(zone="plain."), CLIENT.host)[0].rcode == NOTIMP


async def test_repeats_do_not_reach_the_primaries(autojump_clock, relay):
    _, primaries, send = relay
    for primary in primaries:
        primary.script[SOA] = lambda request, say=primary.say: iter_of(1, say(request))
    rcodes = []

    async def record(*arguments):
        reply = await send(*arguments)
        rcodes.append(reply and reply.rcode)

    async with trio.open_nursery() as nursery:
        for ident in range(4):
            nursery.start_soon(record, update(ident))
        await trio.sleep(0.5)
        await record(update(0))
        await record(update(0), CLIENT._replace(transport="tcp"))
    assert rcodes == [None, SERVFAIL, NOERROR, NOERROR, NOERROR, NOERROR]
    assert (await send(update(0))).rcode == NOERROR


async def burst(send, count):
    """The RCODE of each of so many updates, which come a moment apart, and how long they all took."""
    rcodes = []
    began = trio.current_time()

    async def record(ident):
        rcodes.append((await send(update(ident))).rcode)

    async with trio.open_nursery() as nursery:
        for ident in range(count):
            nursery.start_soon(record, ident)
            await trio.sleep(0.001)
    return rcodes, trio.current_time() - began


def updates_at(primary):
    return [request.id for _, request in primary.asked if request.opcode == UPDATE]


async def test_a_burst_waits_its_turn_at_a_primary_that_keeps_answering(autojump_clock, relay):
    _, (one, two), send = relay
    one.script[SOA] = lambda request: iter_of(1, one.say(request))
    rcodes, seconds = await burst(send, 40)
    assert rcodes == [NOERROR] * 40
    assert (updates_at(one), updates_at(two)) == (list(range(40)), [])
    assert seconds >= 20


async def test_a_burst_leaves_a_silent_primary_after_one_time_out(autojump_clock, relay):
    _, (one, two), send = relay
    one.script[SOA] = lambda request: iter_of(100)
    rcodes, seconds = await burst(send, 20)
    assert rcodes == [NOERROR] * 20
    assert (len(updates_at(one)), len(updates_at(two))) == (2, 20)
    assert seconds < 7


@pytest.mark.parametrize(
    ("bound", "value"), [("MAX_WAITING", 2), ("MAX_WAITING_BYTES", 2 * len(update().to_wire())), ("LONGEST_WAIT", 1.5)]
)
async def test_what_cannot_wait_goes_to_the_next_primary(autojump_clock, relay, monkeypatch, bound, value):
    monkeypatch.setattr(updates, bound, value)
    _, (one, two), send = relay
    one.script[SOA] = lambda request: iter_of(1, one.say(request))
    assert (await burst(send, 6))[0] == [NOERROR] * 6
    assert (updates_at(one), sorted(updates_at(two))) == ([0, 1, 2, 3], [4, 5])


async def test_a_long_reply_is_truncated_over_udp(autojump_clock, relay):
    _, (one, _), send = relay
    one.script[SOA] = lambda request: iter_of(one.say(request, *[a(f"h{n}") for n in range(50)]))
    assert (await send(update())).flags & TC
    assert len((await send(update(), CLIENT._replace(transport="tcp"))).answer) == 50


@pytest.mark.parametrize(("payload", "fits"), [(512, False), (1232, False), (4096, True)])
async def test_udp_payload_limits_a_forwarded_reply(autojump_clock, relay, payload, fits):
    node, (one, _), send = relay
    await node.reload(f"[server]\nudp_payload = {payload}\n{node.text}")
    one.script[SOA] = lambda request: iter_of(one.say(request, *[a(f"h{n}") for n in range(100)]))
    message = update()
    message.edns = Edns(4096)
    reply = await send(message)
    assert len(reply.answer) == (100 if fits else 0)
    assert fits or (reply.flags & TC and reply.edns.payload == payload)
