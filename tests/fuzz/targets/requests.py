"""Whole messages and TSIG, then what the main process does with NOTIFY, transfer requests and signed queries."""

from contextlib import suppress

import trio

from secondaryd.net.client import Client
from secondaryd.peers.faults import PeerFault
from secondaryd.peers.serials import question, serial_in
from secondaryd.wire.constants import AXFR, IXFR, NOTIFY, SOA, UPDATE
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Tsig, TsigError
from tests.fuzz.base import Base, join
from tests.fuzz.samples import KEY, MANY_TYPES, ORIGIN, query, soa_line, zone
from tests.simulation.world import open_world

STREAM, SIGNED, TLS = 1, 2, 4
CONFIG = f"""
keys.key.secret = "{"A" * 43}="
zones.example = {{ file = "../zone", allow_transfer = ["key:key", "192.0.2.0/24"] }}
zones.other = {{ primaries = ["192.0.2.1"], allow_transfer = ["any"], forward_updates = ["key:key"] }}
"""


class Target(Base):
    async def prepare(self):
        async with open_world(self.folder) as world:
            self._write_zone(1)
            node = await world.node("192.0.2.100", CONFIG)
            await trio.sleep(1)
            self._write_zone(2)
            await node.reload()
            await trio.sleep(1)
            assert node.serial() == 2
        self.requests = node.requests
        self.cleanup.callback(node.store.database.close)
        soa = zone()[0]
        messages = [
            question(ORIGIN, AXFR, edns=True),
            question(ORIGIN, IXFR, edns=True, ours=soa),
            Message(opcode=NOTIFY, question=Question(b"\5other\0", SOA), answer=[soa]),
            Message(opcode=UPDATE, question=Question(b"\5other\0", SOA), authority=[soa]),
            Message(flags=0x8400, question=Question(ORIGIN, SOA), answer=zone(MANY_TYPES)),
        ]
        packets = [query("www A", (12, b""), (10, bytes(8))), *(message.to_wire() for message in messages)]
        self.seeds = [join(mode, packet) for packet in packets for mode in (0, STREAM | SIGNED | TLS)]
        self.seeds += [join(STREAM, Tsig(KEY).sign(packet)) for packet in packets]

    def _write_zone(self, serial):
        (self.folder / "zone").write_text(
            f"$TTL 60\n{soa_line(serial)}@ NS ns\nwww A 192.0.2.{serial}\n" + "\n" * serial
        )

    async def feed(self, mode, pieces):
        client, asker = Client("192.0.2.1", ("tls" if mode & TLS else "tcp") if mode & STREAM else "udp"), Tsig(KEY)
        asker.sign(bytes(12))
        for packet in pieces:
            if mode & SIGNED and len(packet) >= 12 and packet[10:12] != b"\xff\xff":
                packet = Tsig(KEY).sign(packet)
            if update := self.requests.update_to_forward(packet, client):
                assert update.wire == packet and update.request.signature
            for reply in self.requests.replies(packet, client):
                assert Message.from_wire(reply).id == int.from_bytes(packet[:2])
            with suppress(Malformed):
                message = Message.from_wire(packet)
                _as_a_reply(packet, message, asker)
                self._round_trip(message)

    def _round_trip(self, message):
        try:
            again = Message.from_wire(message.to_wire())
        except Malformed as error:
            raise AssertionError("we wrote what we cannot read") from error
        message.signature = None
        assert again == message


def _as_a_reply(packet, message, asker):
    with suppress(TsigError):
        asker.verify(packet, message.signature)
    with suppress(PeerFault):
        serial_in(message, ORIGIN, 0.0)
