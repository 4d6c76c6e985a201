"""Reaching a server that is given by its host name, at whichever of its addresses works."""

from collections.abc import Awaitable, Callable

import trio

from secondaryd.net.exchange import DatagramSocket, ExchangeError, Silence
from secondaryd.peers.host_names import HostNames
from secondaryd.peers.route import Route

MAX_TRIED = 8
HEAD_START = 0.25  # RFC 8305 §5


async def routes_to(route: Route, names: HostNames) -> list[Route]:
    """A route for each address that is worth a try, the likeliest first. Raises ExchangeError."""
    hosts, error = await names.addresses(route.address.host)
    if routes := route.to_each(hosts):
        return routes[:MAX_TRIED]
    raise ExchangeError(error or f"it has no address that {route.source} can send to")


async def connect_to_any(
    route: Route, names: HostNames, timeout: float, connect: Callable[[Route, float], Awaitable[trio.abc.Stream]]
) -> trio.abc.Stream:
    """The first connection that is made. Each address has a head start on the next. Raises ExchangeError."""
    name = route.address.host
    with trio.move_on_after(timeout) as lookup:
        routes = await routes_to(route, names)
    if lookup.cancelled_caught:
        raise Silence(names.known(name).error or f"cannot find its address: no reply in {timeout:g}s")
    streams: list[trio.abc.Stream] = []
    errors: list[ExchangeError] = []

    async def attempt(one: Route, failed: trio.Event) -> None:
        try:
            streams.append(await connect(one, timeout))
        except ExchangeError as error:
            errors.append(error)
            names.note_failure(name, one.address.host)
            failed.set()
        else:
            names.note_success(name, one.address.host)
            nursery.cancel_scope.cancel()

    try:
        async with trio.open_nursery() as nursery:
            for one in routes:
                failed = trio.Event()
                nursery.start_soon(attempt, one, failed)
                with trio.move_on_after(HEAD_START):
                    await failed.wait()
        if streams:
            return streams.pop()
    finally:
        for stream in streams:
            await trio.aclose_forcefully(stream)
    raise errors[-1]


class NamedUdp:
    """A UDP socket to the likeliest address of a host name. What is sent waits until `receive` has found that.

    An address that refuses, or never replies, goes to the back, so the next socket tries another.
    """

    def __init__(self, route: Route, names: HostNames, open_socket: Callable[[Route], DatagramSocket]) -> None:
        self._route = route
        self._names = names
        self._open_socket = open_socket
        self._sock: DatagramSocket | None = None
        self._host: str | None = None
        self._unanswered: list[bytes] | None = []  # All that was sent, until the first reply
        self._tried: set[str] = set()
        self._failure = ExchangeError("no address is left to try")

    def send(self, message: bytes) -> None:
        if self._unanswered is not None:
            self._unanswered.append(message)
        if self._sock:
            self._sock.send(message)

    async def receive(self) -> list[bytes]:
        while True:
            route = None if self._sock else await self._next_route()
            try:
                if route:
                    self._open(route)
                assert self._sock
                received = await self._sock.receive()
            except ExchangeError as error:
                if self._unanswered is None:
                    raise
                self._failure = error
                self.close()
            else:
                self._unanswered = None
                return received

    def close(self) -> None:
        if self._sock:
            self._sock.close()
        if self._host and self._unanswered:
            self._names.note_failure(self._route.address.host, self._host)
        self._sock = None
        self._host = None

    async def _next_route(self) -> Route:
        for route in await routes_to(self._route, self._names):
            if route.address.host not in self._tried:
                return route
        raise self._failure

    def _open(self, route: Route) -> None:
        self._host = route.address.host
        self._tried.add(self._host)
        sock = self._sock = self._open_socket(route)
        for message in self._unanswered or ():
            sock.send(message)
