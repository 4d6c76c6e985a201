"""TLS: a worker's handshakes, what follows them and its relays; chains of certificates; and our end as a client."""

import select
import ssl
from contextlib import suppress

from secondaryd.net import tls
from secondaryd.net.exchange import ExchangeError
from secondaryd.net.tls_context import read_authorities
from secondaryd.wire.framing import framed
from secondaryd.worker.streams import TcpServer
from secondaryd.worker.tls import TlsSessions
from tests.fuzz import workers
from tests.fuzz.base import Base, Recording, join
from tests.fuzz.samples import query, response
from tests.net.certificates import Authority

HELLO, SESSION, CHAIN, SERVER_HELLO = range(4)
CERTIFIED, RESUMED = 4, 8
# The first byte of each piece of a session says how the rest is sent.
PLAINTEXT, AS_IT_IS, CLOSE = range(3)
FROM_MAIN = framed([response()])


class Target(Base):
    reads = "worker/tls worker/relay net/tls_server net/trust"
    mutations = 60

    async def prepare(self):
        ca = Authority(self.folder)
        self.authorities = read_authorities(ca.path)
        identity = tls.read_identity(*ca.issue("ns.test"), ca.path)
        certificate, key = ca.issue("client.test")
        self.contexts = {0: tls.client_context(ca.path), CERTIFIED: tls.client_context(ca.path, certificate, key)}
        self.tickets = {}
        self.main = workers.Main(self)
        self.poller = self.cleanup.enter_context(select.epoll())
        view = workers.open_view(self, await workers.stocked_store(self))
        sessions = TlsSessions(identity, bytes(16))
        self.server = TcpServer(self.poller, view, self.main.channels, workers.SETTINGS, sessions)
        frames = framed([query("www A", *workers.OPTIONS), query("@ AXFR"), query("@ SOA")])
        for mode in 0, CERTIFIED, CERTIFIED | RESUMED:
            self.seeds.append(join(SESSION | mode, b"\0" + frames[:9], b"\0" + frames[9:], b"\0" + frames, b"\2"))
        self.seeds.append(join(SESSION, b"\0" + frames[:60], b"\1\x17\3\3\0\x11" + bytes(17)))
        hello = _Client(self.contexts[0], None).shake_hands(b"")
        session = sessions.new()
        session.decrypt(hello)
        self.seeds += [join(HELLO, hello[:20], hello[20:]), join(SERVER_HELLO, session.encrypt(b""))]
        middle = Authority(self.folder, "middle", ca)
        chain = [middle.issue("client.test", alternative_names=False)[0], middle.path]
        self.seeds += [join(CHAIN, *map(_der, paths)) for paths in ([certificate], chain)]

    def feed(self, mode, pieces):
        if mode & 3 == CHAIN:
            verdict = self.authorities.judge_client(pieces)
            assert verdict.names == (("client.test",) if verdict.is_trusted else ())
            assert not self.authorities.judge_server(pieces, "ns.test").is_trusted
        elif mode & 3 == SERVER_HELLO:
            self.loop.run(self._call, pieces)
        else:
            self._be_called(mode, pieces)

    async def _call(self, chunks):
        with suppress(ExchangeError):
            await tls.secure(Recording(chunks), self.contexts[0], "ns.test", 1)
            raise AssertionError("a recorded handshake has passed")

    def _be_called(self, mode, pieces):
        caller = workers.Caller("192.0.2.1")

        def exchange(data):
            caller.send(data)
            return workers.settle(self.server, self.poller, caller, self.main, FROM_MAIN)

        with caller.sock:
            self.server.accept(caller, True)
            if mode & 3 == HELLO:
                for piece in pieces:
                    exchange(piece)
            else:
                self._converse(exchange, mode, pieces)
        while events := self.poller.poll(0):
            self.server.serve(events[0][0])
        assert self.server.count() == 0

    def _converse(self, exchange, mode, pieces):
        kind = mode & CERTIFIED
        client = _Client(self.contexts[kind], self.tickets.get(kind) if mode & RESUMED else None)
        tickets = exchange(client.shake_hands(exchange(client.shake_hands(b""))))
        received = client.decrypt(tickets)
        self.tickets[kind] = client.tls.session
        for piece in filter(None, pieces):
            received += client.decrypt(exchange(client.encrypt(piece[0] % 3, piece[1:])))
        workers.check_frames(received)


class _Client:
    def __init__(self, context, ticket):
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self.tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname="ns.test", session=ticket)

    def shake_hands(self, received):
        self._incoming.write(received)
        with suppress(ssl.SSLWantReadError):
            self.tls.do_handshake()
        return self._outgoing.read()

    def encrypt(self, how, data):
        if how == AS_IT_IS:
            return data
        with suppress(ssl.SSLError):
            if how == CLOSE:
                self.tls.unwrap()
            elif data:
                self.tls.write(data)
        return self._outgoing.read()

    def decrypt(self, received):
        self._incoming.write(received)
        data = b""
        with suppress(ssl.SSLError):
            while part := self.tls.read(1 << 14):
                data += part
        return data


def _der(path):
    return ssl.PEM_cert_to_DER_cert(path.read_text().partition(ssl.PEM_FOOTER)[0] + ssl.PEM_FOOTER)
