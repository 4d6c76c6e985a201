"""However many zones' requests are cut short on shared connections, every zone recovers and nothing stays taken."""

import random
from contextlib import suppress

import pytest
import trio

from secondaryd.net.stream import HANGUPS, Framed
from secondaryd.wire.message import Message
from tests.simulation.puppet import SOA, Puppet, a, follow
from tests.simulation.world import Wires, open_world

ZONES = [f"z{number}.example." for number in range(24)]
LIMITS = "[limits]\ntransfers_in = 6\ntransfers_in_per_primary = 4\nquery_timeout = 2\ntransfer_idle = 5\n"


class FicklePrimary(Puppet):
    """It answers the requests on a connection side by side. Each message meets some trouble with chance `risk`."""

    def __init__(self, world, ip, rng):
        super().__init__(world, ip, retry=5, offers=rng.choice([None, 9000]))
        self.rng, self.risk, self.connections = rng, rng.choice([0.02, 0.1, 0.3]), 0
        self.script[SOA] = lambda request: iter([]) if rng.random() < 2 * self.risk else self.usual(request)

    async def serve(self, stream):
        self.connections += 1
        framed, sending = Framed(stream, 1000), trio.Lock()
        async with stream, trio.open_nursery() as nursery:
            with suppress(*HANGUPS):
                while packet := await framed.receive():
                    nursery.start_soon(self._answer, Message.from_wire(packet), framed, sending, nursery.cancel_scope)
            nursery.cancel_scope.cancel()
        self.connections -= 1

    async def _answer(self, request, framed, sending, connection):
        soa = self.soa(zone=request.question.name)
        www = a("www", self.serial)._replace(owner=b"\3www" + soa.owner)
        for record in [soa] if request.question.rtype == SOA else [soa, www, soa]:
            troubles = ["hang up", "stall", "pause", "refuse", "fail", "garble"]
            trouble = self.rng.choice(troubles) if self.rng.random() < self.risk else None
            await trio.sleep({"stall": 1000, "pause": 1.5}.get(trouble, 0.005))
            if trouble == "hang up":
                connection.cancel()
            message = self.say(request, record, rcode={"refuse": 5, "fail": 2}.get(trouble, 0))
            with suppress(*HANGUPS):
                async with sending:
                    await framed.send(message[:-20] if trouble == "garble" else message)
            if trouble in ("refuse", "fail"):
                return


async def disturb(node, primaries, rng, nursery):
    text = node.text
    for _ in range(12):
        await trio.sleep(rng.choice([0.001, 0.02, 0.1, 1, 4]))
        what = rng.choice(["change", "change", "command", "reload"])
        if what == "change":
            for primary in primaries:
                primary.serial += 1
            for zone in ZONES:
                node.notify(rng.choice(primaries).ip, zone)
        elif what == "command":
            for zone in rng.sample(ZONES, 8):
                nursery.start_soon(node.refresh, zone, rng.random() < 0.5)
        else:
            await node.reload(text.replace("allow_transfer", "ixfr = false\nallow_transfer", rng.randrange(len(ZONES))))


def places_taken(node):
    peers, followers = node.daemon.peers, node.daemon.followers
    yield from (peers.transfers.running, node.store.upkeep.in_use)
    yield from (followers.queries, followers.transfers, followers.callers)
    assert peers._by_address
    for peer in peers._by_address.values():
        yield from (peer._quota.uncommitted, peer.datagrams._sent, *peer.datagrams._fresh.values())
        yield len(peer.datagrams._queue)
        for pool in peer.queries, peer.transfers:
            yield from (pool.under_way(), pool.is_crowded())
            yield from (pool._doubtful, pool._sent_before, pool._sent_above_half_quota, pool._connections, pool._idle)


@pytest.mark.parametrize("seed", range(2))
async def test_every_zone_recovers_and_nothing_stays_taken(autojump_clock, tmp_path, monkeypatch, seed):
    monkeypatch.setattr(Wires, "_serve", lambda wires, stream, there, host: host.serve(stream))
    rng = random.Random(seed)
    async with open_world(tmp_path, seed) as world:
        primaries = [FicklePrimary(world, f"192.0.2.{last}", rng) for last in range(1, rng.randint(2, 4))]
        node = await follow(world, *primaries, zones=ZONES, extra=LIMITS)
        with trio.fail_after(300):
            async with trio.open_nursery() as commands:
                await disturb(node, primaries, rng, commands)
        for primary in primaries:
            primary.risk = 0
        for zone in ZONES:
            node.notify(primaries[0].ip, zone)
        await trio.sleep(90)
        for zone in ZONES:
            assert node.status(zone).state == "current"
            assert node.ask(f"www.{zone}", 1).answer == [a("www", primaries[0].serial, zone)]
        assert [taken for taken in places_taken(node) if taken] == []
        assert [primary.connections for primary in primaries] == [0] * len(primaries)
