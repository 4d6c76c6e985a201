"""A primary in the simulated world whose every reply a test can choose."""

import json

import trio

from secondaryd.wire.constants import NOTIFY
from secondaryd.wire.message import Edns, Message
from secondaryd.wire.record import Record
from tests.simulation.world import ZONE
from tests.store.stores import wire

SOA, IXFR, AXFR = 6, 251, 252
HOUR, WEEK = 3600, 604800


def a(label, last=1, zone=ZONE):
    return Record(wire(f"{label}.{zone}"), 1, 300, bytes([192, 0, 2, last]))


class Puppet:
    """`script[qtype](request)` yields replies (see `say`), or seconds to pause. It serves any zone that is asked."""

    def __init__(self, world, ip="192.0.2.1", *, serial=1, refresh=HOUR, retry=600, expire=WEEK, offers=None):
        self.ip, self.serial, self.timers, self.offers = ip, serial, (refresh, retry, expire, 60), offers
        self.records, self.script, self.asked = [a("www")], {}, []
        world.hosts[ip] = self

    def soa(self, serial=None, zone=ZONE):
        numbers = (self.serial if serial is None else serial, *self.timers)
        return Record(
            wire(zone) if isinstance(zone, str) else zone, SOA, 300, b"\0\0" + b"".join(n.to_bytes(4) for n in numbers)
        )

    def say(self, request, *answer, rcode=0, flags=0x0400, option=True):
        reply = request.reply(rcode, flags=flags)
        if request.edns and option and self.offers is not None:
            reply.edns = Edns(options=((9, self.offers.to_bytes(4)),))
        reply.answer = list(answer)
        return reply.to_wire()

    def usual(self, request, **how):
        soa = self.soa(zone=request.question.name)
        whole = [soa, Record(soa.owner, 2, 300, b"\0"), *self.records, soa]
        yield self.say(request, *([soa] if request.question.rtype == SOA else whole), **how)

    def replies(self, packet, client):
        request = Message.from_wire(packet)
        self.asked.append((trio.current_time(), request))
        yield from self.script.get(request.question.rtype, self.usual)(request)

    def notifies(self):
        return sum(request.opcode == NOTIFY for _, request in self.asked)

    def count(self, rtype):
        return sum(request.question.rtype == rtype for _, request in self.asked)


async def follow(world, *primaries, extra="", ip="192.0.2.100", zones=(ZONE,)):
    """A secondary, once it has had a second to load. A primary is a Puppet, a Node, or a remote's name."""
    names = json.dumps([getattr(primary, "ip", primary) for primary in primaries])
    tables = [f'[zones."{zone}"]\nprimaries = {names}\nallow_transfer = ["192.0.2.0/24"]\n' for zone in zones]
    node = await world.node(ip, "".join(tables) + extra)
    await trio.sleep(1)
    return node
