"""The sockets by which other servers are reached. Simulations put their own Network in the place of this one."""

import socket
from contextlib import ExitStack
from functools import partial

import trio

from secondaryd.errors import reason
from secondaryd.net.exchange import WINDOW, DatagramSocket, ExchangeError, exchange_error, talking
from secondaryd.net.hosts import family_of, has_route, host_of, socket_address
from secondaryd.net.plain import PlainStream
from secondaryd.wire.constants import MAX_MESSAGE

Address = tuple[str, int]


class Network:
    """Failures are ExchangeErrors. `source` is the local address to send from."""

    def open_datagrams(self, address: Address, source: str | None) -> DatagramSocket:
        return ConnectedUdp(address, source)

    async def connect(self, address: Address, source: str | None, timeout: float) -> trio.abc.Stream:
        return PlainStream(await connect(address, timeout=timeout, source=source))

    async def look_up(self, name: str) -> tuple[str, ...]:
        """The addresses that the system's resolver gives for a name. It may complete one that has no last dot.

        Those to which this machine has no route, such as IPv6 ones without IPv6, are left out if there are others.
        """
        ask = partial(socket.getaddrinfo, name.encode(), None, type=socket.SOCK_DGRAM)
        try:  # Slow lookups must not use up the threads that trio shares out.
            found = await trio.to_thread.run_sync(ask, abandon_on_cancel=True, limiter=trio.CapacityLimiter(1))
        except OSError as error:
            raise ExchangeError(reason(error)) from None
        hosts = tuple(dict.fromkeys(host_of(address) for *_, address in found))
        return tuple(filter(has_route, hosts)) or hosts


class ConnectedUdp:
    """A UDP socket to one server. It is a plain one, because trio's yields to the scheduler at every datagram."""

    def __init__(self, address: Address, source: str | None = None) -> None:
        try:
            with ExitStack() as on_failure:
                self._sock = on_failure.enter_context(_socket_for(address[0], socket.SOCK_DGRAM, source))
                self._sock.connect(socket_address(*address))
                on_failure.pop_all()
        except OSError as error:
            raise exchange_error(error) from None

    def send(self, message: bytes) -> None:
        try:
            self._sock.send(message)
        except OSError as error:
            raise exchange_error(error) from None

    async def receive(self) -> list[bytes]:
        """Wait for datagrams, and return some of those that have come."""
        await trio.lowlevel.wait_readable(self._sock)
        received: list[bytes] = []
        try:
            while len(received) < WINDOW:
                received.append(self._sock.recv(MAX_MESSAGE))
        except BlockingIOError:
            pass
        except OSError as error:
            if not received:
                raise exchange_error(error) from None
        return received

    def close(self) -> None:
        self._sock.close()


async def connect(address: Address, *, timeout: float, source: str | None = None) -> trio.SocketStream:
    """A TCP connection to a numeric address."""
    with talking(timeout):
        sock = trio.socket.from_stdlib_socket(_socket_for(address[0], socket.SOCK_STREAM, source))
        try:
            await sock.connect(socket_address(*address))
        except BaseException:
            sock.close()
            raise
    return trio.SocketStream(sock)


def _socket_for(host: str, kind: socket.SocketKind, source: str | None) -> socket.socket:
    """A non-blocking socket that can reach `host`. Raises OSError, or ExchangeError if `source` is not ours."""
    sock = socket.socket(family_of(host), kind)
    sock.setblocking(False)
    try:
        if source:
            sock.bind(socket_address(source, 0))
    except OSError as error:
        sock.close()
        raise ExchangeError(f"cannot send from {source}: {reason(error)}") from None
    return sock
