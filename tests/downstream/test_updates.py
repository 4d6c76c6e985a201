"""Relaying dynamic updates, with primaries that misbehave."""

import pytest
import trio

from secondaryd.net.client import Client
from secondaryd.wire.constants import NOERROR, NOTIMP, REFUSED, SERVFAIL, TC, UPDATE
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import Key, Tsig
from tests.simulation.puppet import SOA, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire

SETTINGS = f'forward_updates = ["10.0.0.0/8", "key:k"]\n[keys.k]\nsecret = "{"A" * 43}="'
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
    [(REFUSED, REFUSED), (SERVFAIL, NOERROR), (NOTIMP, NOERROR), (100, NOERROR), (b"junk", NOERROR)],
)
async def test_only_a_primary_that_cannot_decide_is_passed_over(autojump_clock, relay, first, rcode):
    _, (one, _), send = relay
    one.script[SOA] = lambda request: iter_of(one.say(request, rcode=first) if first in range(16) else first)
    reply = await send(update())
    assert (reply.id, reply.rcode) == (7, rcode)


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


async def test_repeats_and_crowds_do_not_reach_the_primaries(autojump_clock, relay):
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
        await record(update(5))
    assert rcodes == [None, SERVFAIL, SERVFAIL, NOERROR, NOERROR, NOERROR, NOERROR]
    assert (await send(update(0))).rcode == NOERROR


async def test_a_long_reply_is_truncated_over_udp(autojump_clock, relay):
    _, (one, _), send = relay
    one.script[SOA] = lambda request: iter_of(one.say(request, *[a(f"h{n}") for n in range(50)]))
    assert (await send(update())).flags & TC
    assert len((await send(update(), CLIENT._replace(transport="tcp"))).answer) == 50
