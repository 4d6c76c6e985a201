"""One query into the responder, about NSEC, NSEC3 and unsigned zones."""

from secondaryd.answer.ratelimit import RateRule
from secondaryd.wire.constants import NOTIFY, OPTION_FLEET, SOA, UPDATE
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import Tsig
from tests.fuzz.base import Base, join
from tests.fuzz.samples import KEY, QUESTIONS, query
from tests.fuzz.workers import OPTIONS, SETTINGS, ZONES, open_view, stocked_store
from tests.store.stores import CLIENT, wire

STREAM, ENCRYPTED, LIMITED = 1, 2, 4
CHAOS_NAMES = "id.server.", "hostname.bind.", "version.bind."
MOST_REMEMBERED = 20_000


class Target(Base):
    reads = "answer/[!_]*"

    async def prepare(self):
        store = await stocked_store(self)
        self.responder = open_view(self, store).responder
        self.limited = open_view(self, store, SETTINGS._replace(rate_rule=RateRule(2))).responder
        self.checked = set()
        for name, denial in ZONES.items():
            self.seeds += [join(0, query(one, origin=name, want_dnssec=bool(denial))) for one in QUESTIONS]
        self.seeds += [join(0, query("@ SOA", origin="closed.plain."))]
        self.seeds += [join(0, Message(question=Question(wire(name), 16, 3)).to_wire()) for name in CHAOS_NAMES]
        for opcode in NOTIFY, UPDATE:
            self.seeds.append(join(0, Message(opcode=opcode, question=Question(wire("plain."), SOA)).to_wire()))
        packets = [query("www A", *OPTIONS), query("@ SOA", (10, bytes(8) + b"\1" + bytes(15))), query("@ AXFR")]
        packets += [query("@ SOA", (9, b""), (OPTION_FLEET, b"")), Tsig(KEY).sign(packets[0])]
        self.responder.respond(packets[0], CLIENT, False)
        cookie = Message.from_wire(self.responder.writer.to_bytes()).option(10)
        packets += [query("www A", (10, cookie)), Tsig(KEY).sign(query("www A", origin="closed.plain."))]
        self.seeds += [join(mode, packet) for packet in packets for mode in (0, LIMITED, STREAM | ENCRYPTED)]

    def feed(self, mode, pieces):
        responder = self.limited if mode & LIMITED else self.responder
        packet = pieces[0]
        size = responder.respond(packet, CLIENT, mode & STREAM, mode & ENCRYPTED)
        if size <= 0:
            return
        response = responder.writer.to_bytes()
        assert len(response) == size and response[:2] == packet[:2]
        key = response[2:], mode & STREAM
        if key not in self.checked:  # Reading a response costs more than making it, and most come again and again.
            reply = Message.from_wire(response)
            assert mode & STREAM or size <= (1232 if reply.edns else 512)
            if len(self.checked) == MOST_REMEMBERED:
                self.checked.clear()
            self.checked.add(key)
