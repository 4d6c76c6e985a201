"""A TCP stream with fewer layers than trio's, for many short transfers."""

import socket
from contextlib import suppress

import trio

from secondaryd.net.read_ahead import Inbox

EAGER_READS = 3  # More has often come while the last was handled. So many reads are tried without a turn of the loop.


class PlainStream(trio.abc.Stream):
    """For one task at a time. Sending takes no turn of the loop unless it must wait. Errors are OSErrors."""

    def __init__(self, connected: trio.SocketStream) -> None:
        sock = connected.socket
        self._socket = socket.socket(sock.family, sock.type, sock.proto, sock.detach())
        self._socket.setblocking(False)
        self._is_tcp = sock.family != socket.AF_UNIX
        self._eager_reads = 0
        self._token = trio.lowlevel.current_trio_token()
        self._is_waiting = False
        self._inbox = Inbox(self._socket, self._wake_soon)

    def keep_reading(self) -> None:
        """From now on the sender is kept going even while nothing calls `receive_some`. See `read_ahead`."""
        self._inbox.keep_reading()

    def _wake_soon(self) -> None:
        with suppress(trio.RunFinishedError):
            self._token.run_sync_soon(self._wake)

    def _wake(self) -> None:
        """A cancel scope round each wait would do too, but costs more than the wait."""
        if self._is_waiting and self._socket.fileno() >= 0:
            trio.lowlevel.notify_closing(self._socket)

    async def _wait_for_bytes(self) -> None:
        self._is_waiting = True
        try:
            await trio.lowlevel.wait_readable(self._socket)
        except trio.ClosedResourceError:
            if self._socket.fileno() < 0:
                raise
        finally:
            self._is_waiting = False

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        self._eager_reads = 0  # The reply cannot be here yet.
        while data:
            try:
                data = data[self._socket.send(data) :]
            except BlockingIOError:
                await self.wait_send_all_might_not_block()

    def send_some(self, data: bytes) -> int:
        """How much the socket took. After an error that is nothing, and `send_all` will meet it again."""
        self._eager_reads = 0
        try:
            return self._socket.send(data)
        except OSError:
            return 0

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.wait_writable(self._socket)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        while True:
            if self._eager_reads:
                self._eager_reads -= 1
            elif self._inbox.size:
                await trio.lowlevel.checkpoint()
            else:
                # A server with Nagle's algorithm sends its next pipelined reply only once we acknowledge the last.
                if self._is_tcp:
                    self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_QUICKACK, 1)
                await self._wait_for_bytes()
                self._eager_reads = EAGER_READS
            try:
                return self._inbox.receive(max_bytes or 1 << 16)
            except BlockingIOError:
                self._eager_reads = 0

    async def aclose(self) -> None:
        if self._socket.fileno() >= 0:
            self._inbox.close()
            trio.lowlevel.notify_closing(self._socket)
            self._socket.close()
        await trio.lowlevel.checkpoint()


def keep_reading(stream: trio.abc.Stream) -> None:
    """`PlainStream.keep_reading`, for one that may lie beneath TLS."""
    transport = getattr(stream, "transport_stream", stream)
    if isinstance(transport, PlainStream):
        transport.keep_reading()


def send_at_once(stream: trio.abc.Stream, data: bytes) -> bytes:
    """Returns what is left for `send_all`. Usually that is nothing, and the caller then needs no time limit."""
    return data[stream.send_some(data) :] if isinstance(stream, PlainStream) else data
