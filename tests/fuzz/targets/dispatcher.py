"""The datagrams and connections that workers hand to main, and the primary's replies to updates that it forwards."""

import socket
from contextlib import suppress

import trio

from secondaryd.daemon.dispatcher import Dispatcher
from secondaryd.net.hosts import pack_ip
from secondaryd.traffic.monitor import TrafficMonitor
from secondaryd.wire.constants import HEADER_SIZE
from secondaryd.wire.framing import framed, split_frames
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Tsig
from secondaryd.worker import handover
from tests.fuzz.base import Base, join
from tests.fuzz.daemons import PRIMARY, sample_requests, serving_node
from tests.fuzz.samples import KEY, can_be_signed
from tests.fuzz.workers import Main

DATAGRAMS, FRAMED, SIGNED, TLS, PROXIED = 1, 2, 4, 8, 16
PROXY = "198.51.100.1"
OUR_ADDRESS = "192.0.2.100", 53
LISTENER = 7


class Target(Base):
    """It is the listening socket too, and the primary. That sends back each request, as a response."""

    reads = "daemon/dispatcher downstream/updates peers/updates"
    mutations = 80

    async def prepare(self):
        node = await serving_node(self)
        node.world.hosts[PRIMARY] = self
        self.main = Main(self)
        traffic = TrafficMonitor(self.main.ends.traffic, lambda _: None, lambda: 0)
        traffic.is_wanted = True
        dispatcher = Dispatcher(node.daemon, traffic, self.main.ends)
        dispatcher.reply_through({LISTENER: self})
        self.loop.nursery.start_soon(dispatcher.run)
        packets = sample_requests()[:-1]
        for mode in DATAGRAMS, DATAGRAMS | SIGNED | PROXIED, FRAMED | SIGNED | TLS:
            self.seeds += [join(mode, packet) for packet in packets]
        frames = framed(packets)
        self.seeds += [join(mode, frames[:70], frames[70:]) for mode in (0, PROXIED)]

    def replies(self, request, _client):
        yield request[:2] + bytes([request[2] | 0x80]) + request[3:]

    def sendmsg(self, parts, *_):
        self.sent += parts

    def getsockname(self):
        return OUR_ADDRESS

    def feed(self, mode, pieces):
        self.sent = []
        if mode & SIGNED:
            pieces = [Tsig(KEY).sign(piece) if can_be_signed(piece) else piece for piece in pieces]
        peer = PROXY if mode & PROXIED else PRIMARY
        self.loop.run(self._hand_datagrams if mode & DATAGRAMS else self._hand_connection, mode, peer, pieces[:8])
        for reply in self.sent:
            assert Message.from_wire(reply).flags & 0x8000

    async def _hand_datagrams(self, _mode, peer, packets):
        for packet in packets:
            if len(packet) >= HEADER_SIZE:  # A worker drops the others.
                handover.send_datagram(self.main.channels, packet, pack_ip(PRIMARY), LISTENER, ((peer, 53), []), b"")
        await trio.sleep(0.1)

    async def _hand_connection(self, mode, peer, pieces):
        """The worker has read the first piece."""
        if mode & FRAMED:
            pieces = [framed([piece]) for piece in pieces]
        encryption = handover.Encryption("tls", ("client.test",)) if mode & TLS else None
        ends = ((peer, 53), []), OUR_ADDRESS, b""
        handed = handover.HandedConnection(pack_ip(peer), pack_ip(PRIMARY), pieces[0], encryption, ends=ends)
        ours, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        with theirs:
            ours.sendall(b"".join(pieces[1:]))
            ours.shutdown(socket.SHUT_WR)
            assert handover.send_connection(self.main.channels, theirs, handed)
        received = b""
        with trio.socket.from_stdlib_socket(ours) as sock, suppress(ConnectionError):
            while chunk := await sock.recv(1 << 16):
                received += chunk
        replies, rest = split_frames(received)
        assert not rest
        self.sent += replies
