"""QUIC connections: each end's handshake, and a client's streams and datagrams into a worker."""

import time

from secondaryd.net.tls_context import read_identity
from secondaryd.wire.framing import framed
from tests.fuzz import workers
from tests.fuzz.base import Base, join
from tests.fuzz.samples import query, response
from tests.harness.needs import needs_quic
from tests.net.certificates import Authority

needs_quic()

from secondaryd.net.quic.session import QuicSession, configuration  # noqa: E402
from secondaryd.worker import quic_strays  # noqa: E402
from secondaryd.worker.quic import QuicServer  # noqa: E402

CONNECTION, SERVER_FLIGHT, SECOND_FLIGHT = 1, 2, 4
INITIAL, HANDSHAKE = 0, 2  # qh3's epochs
ADDRESS = "192.0.2.1", 853
# The first byte of a piece gives its stream in the two lowest bits, and what to do.
DATAGRAM, RESET, END = 0x20, 0x40, 0x80
FROM_MAIN = framed([response()])


class Target(Base):
    reads = "net/quic/handshake net/quic/session worker/quic worker/quic_connection worker/quic_relay"
    mutations = 80

    async def prepare(self):
        ca = Authority(self.folder)
        identity = read_identity(*ca.issue("ns.test"), ca.path)
        self.serving = configuration(identity.cert, identity.key, 30, is_client=False)
        self.asking = configuration(*ca.issue("client.test"), 30, is_client=True)
        self.patch(quic_strays, "send", lambda *_: False)  # An input would choose the socket. There is no other worker.
        settings = workers.SETTINGS._replace(identity=identity)
        self.main = workers.Main(self)
        sock, self.sock = workers.datagram_pair(self)
        view = workers.open_view(self, await workers.stocked_store(self), settings)
        self.worker = QuicServer([sock], view, self.main.channels, settings, bytes(16))
        flights = {}
        self._shake_hands(lambda mode, data: flights.setdefault(mode, data))
        self.seeds = [join(mode, flight) for mode, flight in flights.items()]
        request = framed([query("www A", *workers.OPTIONS[:3])])
        transfer = b"\x81" + framed([query("@ AXFR")])
        self.seeds += [
            join(CONNECTION, b"\0" + request[:9], transfer, b"\x80" + request[9:]),
            join(CONNECTION, b"\0" + request[:9], b"\x40", b"\x20\x40" + bytes(40), b"\x82" + request),
        ]

    def feed(self, mode, pieces):
        if mode & CONNECTION:
            self._connect(filter(None, pieces))
        elif pieces[0]:
            self._replace_flight(mode & (SERVER_FLIGHT | SECOND_FLIGHT), pieces[0])

    def _replace_flight(self, replaced, flight):
        """No flight that was made for another connection can complete this one."""
        server = self._shake_hands(lambda mode, data: flight if mode == replaced else data)
        assert not server.is_established
        assert server.peer_chain() == []

    def _shake_hands(self, rewrite):
        """What each end's TLS writes goes through `rewrite`, with the mode that stands for its flight."""

        class End(QuicSession):
            def _call_core(self, operation, *arguments):
                if operation.__name__ == "send_crypto":
                    mode = 0 if self._is_client else SERVER_FLIGHT
                    mode |= SECOND_FLIGHT if arguments[0] == HANDSHAKE else 0
                    arguments = *arguments[:2], rewrite(mode, arguments[2])
                return super()._call_core(operation, *arguments)

        client = End(self.asking)
        client.connect(ADDRESS, 0)
        original = client.original_destination_connection_id
        server = End(self.serving, asks_for_certificate=True, original_destination_connection_id=original)
        for turn in range(1, 5):
            for sender, receiver in (client, server), (server, client):
                for datagram, _ in sender.transmit(turn / 100):
                    receiver.receive(datagram, ADDRESS, turn / 100)
        if client.has_ended:
            client.why_ended()
        return server

    def _connect(self, pieces):
        client = QuicSession(self.asking)
        client.connect(ADDRESS, time.monotonic())
        while not client.is_established:
            assert not client.has_ended, client.why_ended()
            self._converse(client)
        for stream in range(4):
            client.write(4 * stream, b"", is_last=False)
        for piece in pieces:
            self._send(client, piece[0], piece[1:])
            self._converse(client)
        replies = {}
        for event in client.events:
            if hasattr(event, "end_stream"):
                replies[event.stream_id] = replies.get(event.stream_id, b"") + event.data
                if event.end_stream:
                    workers.check_frames(replies[event.stream_id])
        client.end(0)
        self._converse(client)
        self.worker.sweep()

    def _send(self, client, action, data):
        stream = 4 * (action & 3)
        if action & DATAGRAM:
            self.sock.send(data)
        elif action & RESET:
            client.abandon(stream, 0)
        elif client.can_send(stream):
            client.write(stream, data, is_last=bool(action & END))

    def _converse(self, client):
        for _ in range(3):
            for datagram, _ in client.transmit(time.monotonic()):
                self.sock.send(datagram)
            for descriptor in self.worker.descriptors:
                self.worker.serve(descriptor)
            self.worker.turn()
            self.main.take_all(FROM_MAIN)
            for datagram in workers.waiting_datagrams(self.sock):
                client.receive(datagram, ADDRESS, time.monotonic())
            if not client.is_established and (client.get_timer() or 0) <= time.monotonic():
                client.wake(time.monotonic())
