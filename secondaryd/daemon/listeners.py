"""The sockets that a configuration calls for. A reload keeps those that stay, so that no query is lost."""

import socket
from collections.abc import Callable, Iterable
from typing import Literal

from secondaryd.config.schema import Config
from secondaryd.net.address import Endpoint
from secondaryd.net.sockets import bind_tcp, bind_udp

Kind = Literal["udp", "tcp", "tls", "http"]
Slot = tuple[Kind, Endpoint, int]


class Listeners:
    """Each worker has its own UDP and TCP socket at each address. Raises SecondarydError, with none left bound."""

    def __init__(self, config: Config, before: "Listeners | None" = None) -> None:
        self._sockets: dict[Slot, socket.socket] = {}
        try:
            for slot in _slots(config):
                self._sockets[slot] = (before and before._sockets.get(slot)) or self._bind(*slot)
        except BaseException:
            self.close(keeping=before)
            raise
        self.by_descriptor = {sock.fileno(): sock for sock in self._sockets.values()}

    def _bind(self, kind: Kind, address: Endpoint, worker: int) -> socket.socket:
        """The first is bound alone, so that another server on the port is an error rather than a partner."""
        if worker:
            self._sockets[kind, address, 0].setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
        bind: Callable[..., socket.socket] = bind_udp if kind == "udp" else bind_tcp
        return bind(address, shared=worker > 0)

    def of(self, kind: Kind, worker: int = 0) -> tuple[socket.socket, ...]:
        return tuple(sock for slot, sock in self._sockets.items() if (slot[0], slot[2]) == (kind, worker))

    def close(self, keeping: "Listeners | None" = None) -> None:
        for slot, sock in self._sockets.items():
            if not keeping or slot not in keeping._sockets:
                sock.close()


def _slots(config: Config) -> Iterable[Slot]:
    for address in config.server.listen:
        for worker in range(config.server.workers):
            yield "udp", address, worker
            yield "tcp", address, worker
    for address in config.server.listen_tls:
        yield "tls", address, 0
    for address in config.http.listen if config.http else ():
        yield "http", address, 0
