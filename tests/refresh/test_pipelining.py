"""Many zones share a few connections, however the primary treats a second request on one (RFC 9103 §6)."""

from contextlib import suppress

import pytest
import trio

from secondaryd.net.stream import HANGUPS, Framed
from secondaryd.wire.message import Message
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.simulation.world import Wires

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


async def test_a_primary_with_a_quota_of_transfers_is_not_asked_for_more(autojump_clock, world):
    """BIND answers SERVFAIL to the eleventh at a time. That is no reason to fail a zone, or to give up on IXFR."""
    primary, under_way, turned_away = Puppet(world, offers=9000), set(), []

    def within_quota(request):
        if len(under_way) >= 10:
            turned_away.append(request)
            yield primary.say(request, rcode=2)
            return
        under_way.add(request.question.name)
        yield 0.2
        under_way.remove(request.question.name)
        yield from primary.usual(request)

    primary.script[AXFR] = primary.script[IXFR] = within_quota
    node = await follow(world, primary, zones=ZONES)
    await trio.sleep(100)
    primary.serial, whole = 2, primary.count(AXFR)
    for zone in ZONES:
        node.notify(primary.ip, zone)
    await trio.sleep(5)
    assert {node.serial(zone) for zone in ZONES} == {2}
    assert sum(node.status(zone).primaries[0].failures for zone in ZONES) == 0
    assert primary.count(AXFR) == whole
    assert 0 < len(turned_away) <= 12


async def test_servfail_for_every_transfer_is_still_a_failure(autojump_clock, world):
    primary = Puppet(world)
    primary.script[AXFR] = lambda request: iter([primary.say(request, rcode=2)])
    node = await follow(world, primary, zones=ZONES)
    assert all("AXFR answered with SERVFAIL" in node.status(zone).error for zone in ZONES)
    assert primary.count(AXFR) <= 3 * len(ZONES)


async def test_a_reply_that_comes_a_byte_at_a_time_does_not_hold_a_command_up(autojump_clock, world, monkeypatch):
    async def trickle(wires, stream, there, host):
        with suppress(*HANGUPS):
            request = await Framed(stream, 1000).receive()
            await stream.send_all(b"\xff\xff" + request[:2])
            while True:
                await stream.send_all(b"\0")
                await trio.sleep(2)

    primary = Puppet(world)
    node = await follow(world, primary)
    await trio.sleep(10)
    monkeypatch.setattr(Wires, "_serve", trickle)
    primary.script[SOA] = lambda request: iter([primary.say(request, flags=0x0600)])
    with trio.fail_after(60):
        assert "still incomplete" in await node.refresh()


async def test_other_software_in_a_secondaryds_place_is_not_taken_for_one(autojump_clock, world, monkeypatch):
    hub = await follow(world, Puppet(world, "192.0.2.9"), ip="192.0.2.1", zones=ZONES)
    await trio.sleep(10)
    node = await follow(world, hub, zones=ZONES)
    await trio.sleep(10)
    await hub.kill()
    await trio.sleep(10)
    monkeypatch.setattr(Wires, "_serve", lambda wires, stream, there, host: host.serve(stream))
    primary = StreamPrimary(world, never_reads_a_second)
    primary.serial = 2
    for zone in ZONES:
        node.notify(primary.ip, zone)
    await trio.sleep(8)
    assert {node.serial(zone) for zone in ZONES} == {2}
