"""QUIC: datagrams at the gate, a client's handshake and its certificates, and the streams in both directions."""

from contextlib import suppress

from secondaryd.net.tls_context import read_authorities
from secondaryd.wire.framing import framed, split_frames
from secondaryd.wire.message import Message
from tests.fuzz.base import join
from tests.fuzz.samples import query
from tests.fuzz.targets import queries
from tests.harness.needs import needs_quic
from tests.net.certificates import Authority
from tests.store.stores import CLIENT

needs_quic()

from secondaryd.net.quic.gate import Gate, Validated, destination_of  # noqa: E402
from secondaryd.net.quic.replies import BadStream, JoinedReplies  # noqa: E402
from secondaryd.net.quic.session import QuicSession, configuration  # noqa: E402
from secondaryd.worker.quic_connection import QuicRequests  # noqa: E402

GATE, HELLO, CERTIFICATE, CHAIN, REQUESTS, REPLIES = range(6)
INITIAL, HANDSHAKE = 0, 2  # qh3's epochs
ADDRESS = "192.0.2.1", 853
END = 0x80  # The first byte of a piece gives its stream, and whether it is the last on it.


class Target(queries.Target):
    async def prepare(self):
        await super().prepare()
        ca = Authority(self.folder)
        self.authorities = read_authorities(ca.path)
        self.serving = configuration(*ca.issue("ns.test"), 30, is_client=False)
        self.asking = configuration(*ca.issue("client.test"), 30, is_client=True)
        flights = {}
        client, server = self._ends(lambda epoch, data: flights.setdefault(epoch, data))
        _converse(client, server)
        request = framed([query("www A", *queries.OPTIONS[:3])])
        first = self._ends()[0].transmit(0)[0][0]
        self.seeds = [
            join(GATE, first),
            join(GATE, first[:60]),
            join(HELLO, flights[INITIAL]),
            join(CERTIFICATE, flights[HANDSHAKE]),
            join(CHAIN, *server.peer_chain()),
            join(REQUESTS, b"\0" + request[:9], b"\x81" + framed([query("@ AXFR")]), b"\x80" + request[9:]),
            join(REPLIES, b"\0" + request[:9], b"\x81" + request * 2, b"\x80" + request[9:]),
        ]

    def _ends(self, rewrite=lambda epoch, data: data):
        """What the client's TLS writes goes through `rewrite`."""

        class Client(QuicSession):
            def _call_core(self, operation, *arguments):
                if operation.__name__ == "send_crypto":
                    arguments = *arguments[:2], rewrite(arguments[0], arguments[2])
                return super()._call_core(operation, *arguments)

        client = Client(self.asking)
        client.connect(ADDRESS, 0)
        original = client.original_destination_connection_id
        return client, QuicSession(self.serving, asks_for_certificate=True, original_destination_connection_id=original)

    async def feed(self, mode, pieces):
        mode %= 6
        if mode == GATE:
            _at_gate(pieces[0])
        elif mode == CHAIN:
            verdict = self.authorities.judge_client(pieces)
            assert verdict.names == (("client.test",) if verdict.is_trusted else ())
        elif mode == REQUESTS:
            self._request(filter(None, pieces))
        elif mode == REPLIES:
            _reply(filter(None, pieces))
        elif pieces[0]:
            self._shake_hands(INITIAL if mode == HELLO else HANDSHAKE, pieces[0])

    def _shake_hands(self, replaced, flight):
        """No flight that was made for another connection can complete this one."""
        client, server = self._ends(lambda epoch, data: flight if epoch == replaced else data)
        _converse(client, server)
        assert not server.is_established
        assert server.peer_chain() == []

    def _request(self, pieces):
        client, server = self._ends()
        now = _converse(client, server)
        requests = QuicRequests(server, CLIENT)
        for stream in range(4):
            client.write(4 * stream, b"", is_last=False)
        for piece in pieces:
            if client.can_send(stream := 4 * (piece[0] & 3)):
                client.write(stream, piece[1:], is_last=bool(piece[0] & END))
            now = _converse(client, server, now)
            requests.read_events()
            for _, frame in requests.answer(self.views[0]):
                assert split_frames(frame) == ([frame[2:]], b"")
        _converse(client, server, now)
        replies = {}
        for event in client.events:
            if hasattr(event, "end_stream"):
                replies[event.stream_id] = replies.get(event.stream_id, b"") + event.data
                if event.end_stream:
                    (reply,), _ = split_frames(replies[event.stream_id])
                    Message.from_wire(reply)


def _converse(client, server, now=0.0):
    for _ in range(4):
        now += 0.01
        for sender, receiver in (client, server), (server, client):
            for datagram, _ in sender.transmit(now):
                receiver.receive(datagram, ADDRESS, now)
    return now


def _at_gate(datagram):
    for one in datagram, datagram.ljust(1200, b"\xff"):
        destination_of(one)
        outcome = Gate(b"secret").examine(one, CLIENT, 0)
        assert not isinstance(outcome, Validated)
        assert len(outcome or b"") <= len(one) / 2


def _reply(pieces):
    joined = JoinedReplies()
    taken = b""
    for stream in range(4):
        joined.expect(stream, bytes([1, stream]))
    with suppress(BadStream):
        for piece in pieces:
            joined.add(piece[0] & 3, piece[1:], bool(piece[0] & END))
            taken += joined.take()
    assert all(message[0] == 1 and len(message) >= 12 for message in split_frames(taken)[0])
