"""Whole messages and TSIG, then what the main process does with NOTIFY, transfer requests and signed queries."""

from contextlib import suppress

from secondaryd.net.client import Client
from secondaryd.peers.faults import PeerFault
from secondaryd.peers.serials import serial_in
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Tsig, TsigError
from tests.fuzz.base import Base, join
from tests.fuzz.daemons import PRIMARY, sample_requests, serving_node
from tests.fuzz.samples import KEY, ORIGIN, can_be_signed

STREAM, SIGNED, TLS = 1, 2, 4


class Target(Base):
    reads = "downstream/requests downstream/transfers wire/message wire/reader wire/tsig peers/serials"

    async def prepare(self):
        self.requests = (await serving_node(self)).requests
        packets = sample_requests()
        self.seeds = [join(mode, packet) for packet in packets for mode in (0, STREAM | SIGNED | TLS)]
        self.seeds += [join(STREAM, Tsig(KEY).sign(packet)) for packet in packets]

    def feed(self, mode, pieces):
        client = Client(PRIMARY, ("tls" if mode & TLS else "tcp") if mode & STREAM else "udp")
        for packet in pieces:
            if mode & SIGNED and can_be_signed(packet):
                packet = Tsig(KEY).sign(packet)
            if update := self.requests.update_to_forward(packet, client):
                assert update.wire == packet and update.request.signature
            for reply in self.requests.replies(packet, client):
                assert Message.from_wire(reply).id == int.from_bytes(packet[:2])
            with suppress(Malformed):
                message = Message.from_wire(packet)
                _as_a_reply(packet, message)
                _round_trip(message)


def _round_trip(message):
    try:
        again = Message.from_wire(message.to_wire())
    except Malformed as error:
        raise AssertionError("we wrote what we cannot read") from error
    message.signature = None
    assert again == message


def _as_a_reply(packet, message):
    if message.signature:
        asker = Tsig(KEY)
        asker.sign(bytes(12))
        with suppress(TsigError):
            asker.verify(packet, message.signature)
    with suppress(PeerFault):
        serial_in(message, ORIGIN, 0.0)
