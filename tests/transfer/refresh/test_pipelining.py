"""Many zones share a few connections, however the primary treats a second request on one (RFC 9103 §6)."""

from contextlib import suppress

import pytest
import trio

from secondaryd.net.stream import HANGUPS, Framed
from secondaryd.wire.message import Message
from tests.transfer.puppet import Puppet, a, follow
from tests.transfer.world import Wires

ZONES = [f"z{number}.example." for number in range(80)]


class StreamPrimary(Puppet):
    """Each zone has a record of its own, and takes three messages. `manner` is how it treats a connection."""

    def __init__(self, world, manner):
        super().__init__(world, offers=9000)
        self.manner, self.connections, self.most_at_once = manner, 0, 0

    def messages(self, packet):
        request = Message.from_wire(packet)
        soa = self.soa(zone=request.question.name)
        return [self.say(request, record) for record in (soa, a("www")._replace(owner=b"\3www" + soa.owner), soa)]

    async def serve(self, stream):
        self.connections += 1
        async with stream:
            with suppress(*HANGUPS):
                await self.manner(self, Framed(stream, 1000))

    async def waiting_requests(self, framed):
        """All that have been sent together."""
        packets = [await framed.receive()]
        with trio.move_on_after(0.005):
            while packets[-1] is not None:
                packets.append(await framed.receive())
        self.most_at_once = max(self.most_at_once, len(packets))
        return [self.messages(packet) for packet in packets if packet]


async def send(framed, messages):
    for message in messages:
        await framed.send(message)


async def in_order(primary, framed):
    while transfers := await primary.waiting_requests(framed):
        await send(framed, [message for messages in transfers for message in messages])


async def interleaves(primary, framed):
    while transfers := await primary.waiting_requests(framed):
        await send(framed, [message for row in zip(*reversed(transfers), strict=True) for message in row])


async def gives_only_first_messages_an_id(primary, framed):
    while transfers := await primary.waiting_requests(framed):
        for first, *rest in transfers:
            await send(framed, [first, *(bytes(2) + message[2:] for message in rest)])


async def hangs_up_after_one(primary, framed):
    for messages in (await primary.waiting_requests(framed))[:1]:
        await send(framed, messages)


async def never_reads_a_second(primary, framed):
    await hangs_up_after_one(primary, framed)
    await trio.sleep(1000)


async def answers_one_of_each_batch(primary, framed):
    while transfers := await primary.waiting_requests(framed):
        await send(framed, transfers[0])


async def hangs_up_at_a_batch(primary, framed):
    while len(transfers := await primary.waiting_requests(framed)) == 1:
        await send(framed, transfers[0])


@pytest.mark.parametrize(
    ("manner", "seconds", "is_pipelined"),
    [
        (in_order, 0, True),
        (interleaves, 0, True),
        (gives_only_first_messages_an_id, 0, True),
        (hangs_up_after_one, 0, False),
        (never_reads_a_second, 2, False),
        (answers_one_of_each_batch, 2, False),
        (hangs_up_at_a_batch, 0, False),
    ],
)
async def test_every_zone_loads_without_a_failure(autojump_clock, world, monkeypatch, manner, seconds, is_pipelined):
    monkeypatch.setattr(Wires, "_serve", lambda wires, stream, there, host: host.serve(stream))
    primary = StreamPrimary(world, manner)
    node = await follow(world, primary, zones=ZONES)
    await trio.sleep(seconds)
    assert [zone for zone in ZONES if not node.ask(f"www.{zone}", 1).answer] == []
    assert sum(node.status(zone).primaries[0].failures for zone in ZONES) == 0
    if is_pipelined:
        assert primary.most_at_once > 1
        assert primary.connections < len(ZONES) / 2
