"""A sender is kept going while we are busy, within a bound on memory."""

import random
import socket
import struct
import threading
from contextlib import ExitStack, closing, suppress

import pytest
import trio
import trio.testing

from secondaryd.net import read_ahead
from secondaryd.net.plain import PlainStream
from secondaryd.net.read_ahead import Inbox, top_up_all
from secondaryd.peers.connection import PeerConnection
from secondaryd.wire.framing import framed

DATA = random.Random(1).randbytes(10_000)
PATIENCE = 60  # Only a failing test waits so long.


@pytest.fixture
def connect():
    """Makes our end and the peer's. Their buffers are small, so a sender soon blocks."""
    with ExitStack() as stack, socket.create_server(("127.0.0.1", 0)) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 16)

        def connect():
            ours = stack.enter_context(socket.socket())
            ours.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 17)
            ours.connect(listener.getsockname())
            ours.setblocking(False)
            return ours, stack.enter_context(listener.accept()[0])

        yield connect


def stream_of(sock):
    return PlainStream(trio.SocketStream(trio.socket.from_stdlib_socket(sock)))


def inbox_with_data(connect):
    ours, theirs = connect()
    theirs.sendall(DATA)
    return Inbox(ours, lambda: None), theirs


def drain(inbox):
    received = b""
    with suppress(BlockingIOError):
        while chunk := inbox.receive(700):
            assert len(chunk) <= 700
            received += chunk
    return received


def test_only_what_the_task_has_left_of_its_stride_is_read_ahead(connect, monkeypatch):
    monkeypatch.setattr(read_ahead, "STRIDE", 1000)
    inbox, _ = inbox_with_data(connect)
    first = inbox.receive(400)
    top_up_all([inbox])
    assert inbox.size == 600
    top_up_all([inbox])
    assert inbox.size == 1600
    assert first + drain(inbox) == DATA
    assert inbox.size == 0


def test_memory_is_bounded_for_each_and_for_all(connect, monkeypatch):
    monkeypatch.setattr(read_ahead, "MAX_BYTES", 3000)
    monkeypatch.setattr(read_ahead, "MAX_BYTES_IN_ALL", 5000)
    inboxes = [inbox_with_data(connect)[0] for _ in range(3)]
    for _ in range(2):
        top_up_all(inboxes)
        assert [inbox.size for inbox in inboxes] == [3000, 2000, 0]
    inboxes[0].close()
    top_up_all(inboxes)
    assert [inbox.size for inbox in inboxes] == [0, 3000, 2000]
    assert drain(inboxes[1]) == drain(inboxes[2]) == DATA


def test_a_reset_is_reported_after_the_bytes_that_came_before_it(connect):
    inbox, theirs = inbox_with_data(connect)
    theirs.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    theirs.close()
    top_up_all([inbox])
    assert inbox.receive(len(DATA)) == DATA
    with pytest.raises(ConnectionResetError):
        inbox.receive(1)


async def test_a_waiting_task_gets_bytes_that_were_read_ahead_of_it(connect):
    ours, theirs = connect()
    async with stream_of(ours) as stream, trio.open_nursery() as nursery:

        async def receive():
            with trio.fail_after(PATIENCE):
                assert await stream.receive_some() == DATA

        nursery.start_soon(receive)
        await trio.testing.wait_all_tasks_blocked()
        theirs.sendall(DATA)
        top_up_all([stream._inbox])


class BusyTransfer:
    """A request and its pool in one. At its first message it holds up the whole loop, until the peer has sent all."""

    route = None

    def __init__(self, stream, count, all_sent):
        self.stream = stream
        self.count = count
        self.all_sent = all_sent
        self.messages = []
        self.outcomes = []

    def reads_every_request(self):
        return False

    async def connect(self, route):
        return self.stream

    def begin(self, ident):
        return b"request"

    async def feed(self, message):
        assert self.all_sent.wait(PATIENCE)
        self.messages.append(message)
        return len(self.messages) == self.count

    def check(self, quiet, *, is_crowded):
        pass

    def is_crowded(self):
        return False

    def leaves_nothing_unread(self):
        return False

    def ended(self, request, cause):
        self.outcomes.append(cause)

    def closed(self, connection):
        pass


async def test_a_primary_can_send_all_of_a_transfer_while_the_loop_stands_still(connect):
    ours, theirs = connect()
    messages = [number.to_bytes(4) + DATA for number in range(200)]
    all_sent = threading.Event()

    def send():
        with closing(theirs):
            theirs.recv(100)
            theirs.sendall(framed(messages))
        all_sent.set()

    threading.Thread(target=send, daemon=True).start()
    transfer = BusyTransfer(stream_of(ours), len(messages), all_sent)
    await PeerConnection(transfer, [transfer]).run()
    assert transfer.outcomes == [None]
    assert transfer.messages == messages
