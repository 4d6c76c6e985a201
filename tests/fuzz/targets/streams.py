"""A worker's sockets: TCP connections and batches of datagrams, from a proxy or not, and what is handed to main."""

import select

from secondaryd.net.batch import open_batch
from secondaryd.wire.constants import NOTIFY, SOA
from secondaryd.wire.framing import framed
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import Tsig
from secondaryd.worker.datagrams import UdpServer
from secondaryd.worker.streams import TcpServer
from tests.fuzz import workers
from tests.fuzz.base import Base, join
from tests.fuzz.samples import KEY, ORIGIN, query
from tests.store.stores import CLIENT

DATAGRAMS, PROXIED = 1, 2


class Target(Base):
    reads = "worker/streams worker/connection worker/datagrams worker/handover worker/tap net/proxy traffic/observed"

    async def prepare(self):
        store = await workers.stocked_store(self)
        self.main = workers.Main(self)
        self.poller = self.cleanup.enter_context(select.epoll())
        sock, self.client = workers.datagram_pair(self)
        self.tcp = {}
        self.udp = {}
        for mode, proxies in (0, ()), (PROXIED, ((CLIENT, 32),)):
            settings = workers.SETTINGS._replace(proxies=proxies)
            view = workers.open_view(self, store, settings, self.main.channels)
            self.tcp[mode] = TcpServer(self.poller, view, self.main.channels, settings, None)
            self.udp[mode] = UdpServer(open_batch(sock), view, self.main.channels)
        packets = [query("www A", *workers.OPTIONS), query("big TXT"), Tsig(KEY).sign(query("www A")), query("@ AXFR")]
        packets.append(Message(opcode=NOTIFY, question=Question(ORIGIN, SOA)).to_wire())
        frames = framed(packets)
        self.seeds = [join(DATAGRAMS, *packets), join(0, frames[:9], frames[9:]), join(0, framed([packets[1]] * 120))]
        for header in workers.PROXY_HEADERS:
            self.seeds.append(join(PROXIED, header[:14], header[14:] + frames))
            self.seeds.append(join(DATAGRAMS | PROXIED, header + packets[0], header + packets[-1]))

    def feed(self, mode, pieces):
        if mode & DATAGRAMS:
            self._send_datagrams(self.udp[mode & PROXIED], pieces[:16])
        else:
            self._converse(self.tcp[mode & PROXIED], pieces)

    def _send_datagrams(self, server, packets):
        for packet in packets:
            self.client.send(packet)
        server.serve()
        self.main.take_all()
        for reply in workers.waiting_datagrams(self.client):
            assert len(reply) <= (1232 if Message.from_wire(reply).edns else 512)

    def _converse(self, server, chunks):
        caller = workers.Caller("127.0.0.1")
        received = b""
        with caller.sock:
            server.accept(caller, False)
            for chunk in chunks:
                caller.send(chunk)
                received += workers.settle(server, self.poller, caller, self.main)
        for descriptor, _ in self.poller.poll(0):
            server.serve(descriptor)
        assert server.count() == 0
        workers.check_frames(received)
