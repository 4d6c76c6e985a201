"""A worker's input: queries about NSEC, NSEC3 and unsigned zones, TCP framing, and PROXYv2 headers."""

import os
import struct
from contextlib import suppress
from ipaddress import ip_network

from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateRule
from secondaryd.net.acl import Acl, Rule
from secondaryd.net.proxy import SIGNATURE, BadProxyHeader, strip_header
from secondaryd.store import access
from secondaryd.wire.constants import SOA, UPDATE
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import ALGORITHMS, Tsig
from secondaryd.worker.config import AnswerSettings, WorkerConfig
from secondaryd.worker.connection import Connection
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.view import StoreView
from tests.fuzz.base import Base, join
from tests.fuzz.samples import KEY, QUESTIONS, query, zone
from tests.resolver.engine.signer import Signer
from tests.store.stores import CLIENT, load, open_store, wire

STREAM, PROXIED, LIMITED = 1, 2, 4
ZONES = {"example.": "nsec", "three.": "nsec3", "opt.three.": "opt-out", "plain.": None}
OPTIONS = (3, b""), (9, b""), (10, bytes(8)), (11, b""), (12, bytes(3)), (19, b"")
CHAOS_NAMES = "id.server.", "hostname.bind.", "version.bind."
POLICY = Policy(1232, b"nsid", bytes(16), forwards_updates=True, identity=bytes(255), version=bytes(255))
PROXY_HEADERS = [SIGNATURE + struct.pack("!BBH", 0x21, kind, n) + bytes(n) for kind, n in ((0x11, 12), (0x22, 36))]
KEYS = ((KEY.name, *ALGORITHMS[KEY.algorithm], KEY.secret),)


class Target(Base):
    async def prepare(self):
        store = open_store(self.folder)
        self.cleanup.callback(store.database.close)
        for name, denial in ZONES.items():
            records = zone(origin=name)
            await load(store, wire(name), Signer(name, denial).sign(records) if denial else records)
            self.seeds += [join(0, query(one, origin=name, want_dnssec=bool(denial))) for one in QUESTIONS]
        closed = Acl((Rule(ip_network("10.0.0.0/8")), Rule(key_name=b"\1k\0")))
        await load(store, wire("closed.plain."), zone(origin="closed.plain."))
        await store.write(lambda txn: access.save(txn, [(wire("closed.plain."), closed)]))
        self.seeds += [join(0, query("@ SOA", origin="closed.plain."))]
        self.seeds += [join(0, Message(question=Question(wire(name), 16, 3)).to_wire()) for name in CHAOS_NAMES]
        self.seeds += [join(0, Message(opcode=UPDATE, question=Question(wire("plain."), SOA)).to_wire())]
        self.views = [self._view(store, rule) for rule in (None, RateRule(2))]
        packets = [query("www A", *OPTIONS), query("@ SOA", (10, bytes(8) + b"\1" + bytes(15))), query("@ AXFR")]
        packets.append(Tsig(KEY).sign(packets[0]))
        frames = [len(packet).to_bytes(2) + packet for packet in packets]
        self.seeds += [join(LIMITED, *packets), join(STREAM, *frames), join(PROXIED, PROXY_HEADERS[0] + packets[0])]
        self.seeds.append(join(STREAM | PROXIED, PROXY_HEADERS[1], frames[0][:9], frames[0][9:]))

    def _view(self, store, rule):
        shared, settings = (
            SharedCounters(),
            AnswerSettings(POLICY, rule, (), 1, 1, "text", "error", KEYS),
        )
        self.cleanup.callback(os.close, shared.fd)
        view = StoreView(
            WorkerConfig(settings, "", 0.0, bytes(16), shared.fd, -1, 1, (), (), ()), shared, store.database
        )
        view.catch_up()
        return view

    async def feed(self, mode, pieces):
        view = self.views[bool(mode & LIMITED)]
        with suppress(BadProxyHeader):
            (_stream if mode & STREAM else _datagrams)(view, pieces, bool(mode & PROXIED))


def _datagrams(view, packets, proxied):
    for packet in packets:
        client, packet = (proxied and strip_header(packet, CLIENT)) or (CLIENT, packet)
        if (size := view.respond(packet, client, False)) > 0:
            response = view.responder.writer.to_bytes()
            reply = Message.from_wire(response)
            assert len(response) == size <= (1232 if reply.edns else 512)
            assert response[:2] == packet[:2]


def _stream(view, chunks, proxied):
    connection = Connection(CLIENT, proxied)
    for chunk in chunks:
        while not connection.for_main and connection.answer(view, chunk):
            replies, chunk, connection.unsent = connection.unsent, b"", b""
            while replies:
                end = 2 + int.from_bytes(replies[:2])
                Message.from_wire(replies[2:end])
                replies = replies[end:]
