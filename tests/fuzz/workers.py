"""A worker's view of a store with NSEC, NSEC3 and unsigned zones, and main's ends of its channels."""

import os
import socket
import struct
from contextlib import suppress
from ipaddress import ip_network

from secondaryd.answer.policy import Policy
from secondaryd.net.acl import Acl, Rule
from secondaryd.net.proxy import SIGNATURE
from secondaryd.store import access
from secondaryd.store.tables import ROTATING
from secondaryd.traffic.observed import from_worker
from secondaryd.wire.framing import split_frames
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import ALGORITHMS
from secondaryd.worker import handover
from secondaryd.worker.config import AnswerSettings, WorkerConfig
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.tap import Tap
from secondaryd.worker.view import StoreView
from tests.fuzz.samples import KEY, signed_zone, zone
from tests.store.stores import load, open_store, wire

ZONES = {"example.": "nsec", "three.": "nsec3", "opt.three.": "opt-out", "plain.": None}
OPTIONS = (3, b""), (9, b""), (10, bytes(8)), (11, b""), (12, bytes(3)), (19, b"")
POLICY = Policy(1232, b"nsid", bytes(16), forwards_updates=True, identity=bytes(255), version=bytes(255))
KEYS = ((KEY.name, *ALGORITHMS[KEY.algorithm], KEY.secret),)
SETTINGS = AnswerSettings(POLICY, None, (), 4, 2, "text", "error", KEYS)
PROXY_HEADERS = [SIGNATURE + struct.pack("!BBH", 0x21, kind, n) + bytes(n) for kind, n in ((0x11, 12), (0x22, 36))]


async def stocked_store(target):
    """Besides ZONES, it has closed.plain with an access list. The addresses in plain are rotated."""
    store = open_store(target.folder)
    target.cleanup.callback(store.database.close)
    for name, denial in ZONES.items():
        await load(store, wire(name), signed_zone(name, denial) if denial else zone(origin=name))
    closed = Acl((Rule(ip_network("10.0.0.0/8")), Rule(key_name=KEY.name)))
    await load(store, wire("closed.plain."), zone(origin="closed.plain."))
    await store.write(lambda txn: access.save(txn, [(wire("closed.plain."), closed)]))
    await store.write(lambda txn: ROTATING.put(txn, wire("plain."), b""))
    return store


def open_view(target, store, settings=SETTINGS, channels=None):
    """With `channels`, its traffic is copied to main."""
    shared = SharedCounters()
    target.cleanup.callback(os.close, shared.fd)
    config = WorkerConfig(settings, "", 0.0, bytes(16), shared.fd, -1, 1, (), (), ())
    shared.tapping[0] = channels is not None
    view = StoreView(config, shared, store.database, channels and Tap(channels.traffic, shared.row(1)))
    view.catch_up()
    return view


class Main:
    """It takes what a worker hands over. `channels` are the worker's ends."""

    def __init__(self, target):
        self.ends, self.channels = handover.open_channels()
        for sock in *self.ends, *self.channels:
            target.cleanup.enter_context(sock)

    def take_all(self, reply=b""):
        """Each connection gets `reply`, and is closed."""
        for channel in self.ends.notify, self.ends.signed:
            _drain(handover.receive_datagram, channel)
        _drain(lambda channel: from_worker(channel.recv(handover.MAX_ITEM)), self.ends.traffic)
        for sock, _ in _drain(handover.receive_connection, self.ends.connections):
            if sock:
                with sock, suppress(OSError):
                    sock.send(reply)


def _drain(receive, sock):
    items = []
    with suppress(BlockingIOError):
        while True:
            items.append(receive(sock))
    return items


def datagram_pair(target):
    """A server's socket on loopback, and a client's that is connected to it."""
    kind = socket.SOCK_DGRAM | socket.SOCK_NONBLOCK
    server, client = (target.cleanup.enter_context(socket.socket(type=kind)) for _ in range(2))
    server.bind(("127.0.0.1", 0))
    client.connect(server.getsockname())
    target.own_addresses.add(client.getsockname())
    return server, client


def waiting_datagrams(sock):
    return _drain(lambda one: one.recv(1 << 16), sock)


def check_frames(data):
    """They are whole, and each is a message that can be read."""
    messages, rest = split_frames(data)
    assert not rest
    for message in messages:
        Message.from_wire(message)


class Caller:
    """A listener with one connection waiting, and the client's end of that."""

    def __init__(self, address):
        self.sock, theirs = socket.socketpair(type=socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
        self._waiting = [(_Accepted(fileno=theirs.detach()), (address, 4242))]

    def accept(self):
        if not self._waiting:
            raise BlockingIOError
        return self._waiting.pop()

    def send(self, data):
        with suppress(ConnectionError):
            self.sock.sendall(data)

    def receive(self):
        data = b""
        with suppress(BlockingIOError, ConnectionError):
            while chunk := self.sock.recv(1 << 16):
                data += chunk
        return data


class _Accepted(socket.socket):
    def getsockname(self):
        return "192.0.2.53", 53


def settle(server, poller, caller, main, reply=b""):
    """Give a TcpServer turns until it has nothing to do. Returns what the caller has received."""
    received = b""
    while events := poller.poll(0):
        for descriptor, _ in events:
            server.serve(descriptor)
        main.take_all(reply)
        received += caller.receive()
    return received
