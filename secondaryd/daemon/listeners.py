"""The sockets that a configuration calls for. A reload keeps those that stay, so that no query is lost."""

import socket
from collections.abc import Collection, Iterable, Iterator
from typing import TYPE_CHECKING, Literal, NamedTuple

from secondaryd.config.schema import Config
from secondaryd.net.address import Endpoint, interface_of
from secondaryd.net.hosts import interface_index
from secondaryd.net.sockets import bind_tcp, bind_udp, is_up, share_port, stop_receiving
from secondaryd.xdp.record import XdpRecord

if TYPE_CHECKING:
    from secondaryd.daemon.xdp import XdpInterfaces

Owner = Literal["server", "http", "resolver"]
Protocol = Literal["udp", "tcp", "tls", "quic", "https"]


class _Slot(NamedTuple):
    """What one socket is for. An interface that is made again has another index, and so needs new sockets."""

    owner: Owner
    protocol: Protocol
    address: Endpoint
    worker: int
    interface: int

    @property
    def is_udp(self) -> bool:
        return self.protocol in ("udp", "quic")

    def overlaps(self, other: "_Slot") -> bool:
        return self.is_udp == other.is_udp and self.address.overlaps(other.address)


class SocketRecord(NamedTuple):
    """A listening socket, as one version describes it to the next in a restart."""

    descriptor: int
    owner: Owner
    protocol: Protocol
    host: str
    port: int
    worker: int
    interface: int


class Listeners:
    """Each worker has its own sockets at each address. Raises SecondarydError, with none left bound.

    A link-local address has no socket while its interface does not exist.
    """

    def __init__(
        self,
        config: Config,
        before: "Listeners | None" = None,
        inherited: Iterable[SocketRecord] = (),
        inherited_xdp: Collection[XdpRecord] = (),
    ) -> None:
        self._config = config
        self.workers = config.server.workers if config.server.addresses else 0
        self._sockets: dict[_Slot, socket.socket] = {}
        self.xdp: XdpInterfaces | None = None
        existing = before._sockets if before else dict(map(_adopt, inherited))
        try:
            for slot in _slots(config):
                self._sockets[slot] = existing.get(slot) or _bind(slot, existing | self._sockets)
            if config.xdp or inherited_xdp:
                from secondaryd.daemon import xdp

                self.xdp = xdp.XdpInterfaces(config, before.xdp if before else None, inherited_xdp)
        except BaseException:
            self.close(keeping=before)
            raise
        if not before:
            for slot in existing.keys() - self._sockets.keys():
                existing[slot].close()
        self.by_descriptor = {sock.fileno(): sock for sock in self._sockets.values()}
        self.addresses = list(dict.fromkeys(address for _, _, address in _wanted(config)))

    def of(self, owner: Owner, protocol: Protocol, worker: int = 0) -> tuple[socket.socket, ...]:
        wanted = owner, protocol, worker
        return tuple(sock for slot, sock in self._sockets.items() if (slot.owner, slot.protocol, slot.worker) == wanted)

    def of_resolver(self) -> dict[tuple[Literal["udp", "tcp", "tls", "https"], Endpoint], socket.socket]:
        return {
            (slot.protocol, slot.address): sock
            for slot, sock in self._sockets.items()
            if slot.owner == "resolver" and slot.protocol != "quic"
        }

    def not_up(self) -> list[Endpoint]:
        """The addresses that cannot be reached now, because this machine does not have them."""
        unbound = self.unbound()
        return [address for address in self.addresses if address in unbound or not is_up(address.host)]

    def unbound(self) -> set[Endpoint]:
        return set(self.addresses) - {slot.address for slot in self._sockets}

    def is_outdated(self) -> bool:
        """Whether the interface of a link-local address has come, gone or been made again; or XDP is behind."""
        return self._sockets.keys() != set(_slots(self._config)) or bool(self.xdp and self.xdp.is_outdated())

    def withdraw(self, keeping: "Listeners") -> None:
        """Turn new traffic away from the sockets that are going. The processes that serve them then empty them."""
        for slot, sock in self._going(keeping):
            if slot.is_udp:
                stop_receiving(sock)
            else:  # Theirs must be the last copy, or connections would gather where nobody accepts them.
                sock.close()

    def records(self) -> list[SocketRecord]:
        return [
            SocketRecord(sock.fileno(), slot.owner, slot.protocol, *slot.address, slot.worker, slot.interface)
            for slot, sock in self._sockets.items()
        ]

    def stop_using(self, still_used: Collection[int]) -> list[socket.socket]:
        """Leave new traffic to a successor that uses these descriptors. Returns the sockets to close now."""
        for slot, sock in self._sockets.items():
            if slot.is_udp and sock.fileno() not in still_used:
                stop_receiving(sock)
        return [sock for slot, sock in self._sockets.items() if not slot.is_udp]

    def close(self, keeping: "Listeners | None" = None) -> None:
        for _, sock in self._going(keeping):
            sock.close()
        if self.xdp:
            self.xdp.close(keeping.xdp if keeping else None)

    def _going(self, keeping: "Listeners | None") -> list[tuple[_Slot, socket.socket]]:
        return [(slot, sock) for slot, sock in self._sockets.items() if not keeping or slot not in keeping._sockets]


def _adopt(record: SocketRecord) -> tuple[_Slot, socket.socket]:
    sock = socket.socket(fileno=record.descriptor)
    sock.setblocking(False)
    sock.set_inheritable(False)
    address = Endpoint(record.host, record.port)
    return _Slot(record.owner, record.protocol, address, record.worker, record.interface), sock


def _bind(slot: _Slot, ours: dict[_Slot, socket.socket]) -> socket.socket:
    """A port is shared only where a socket of ours is in the way, so that another server on it is an error."""
    in_the_way = [sock for other, sock in ours.items() if other.overlaps(slot)]
    for sock in in_the_way:
        share_port(sock)
    return (bind_udp if slot.is_udp else bind_tcp)(slot.address, shared=bool(in_the_way))


def _slots(config: Config) -> Iterator[_Slot]:
    for owner, protocol, address in _wanted(config):
        interface = interface_of(address.host)
        if (index := interface_index(interface)) or not interface:
            for worker in range(config.server.workers if owner == "server" else 1):
                yield _Slot(owner, protocol, address, worker, index)


def _wanted(config: Config) -> Iterator[tuple[Owner, Protocol, Endpoint]]:
    server, resolver = config.server, config.resolver
    settings: dict[tuple[Owner, Protocol], tuple[Endpoint, ...]] = {
        ("server", "udp"): server.listen,
        ("server", "tcp"): server.listen,
        ("server", "tls"): server.listen_tls,
        ("server", "quic"): server.listen_quic,
        ("http", "tcp"): config.http.listen if config.http else (),
    }
    if resolver:
        settings["resolver", "udp"] = settings["resolver", "tcp"] = resolver.listen
        settings["resolver", "tls"], settings["resolver", "https"] = resolver.listen_tls, resolver.listen_https
    return ((owner, protocol, address) for (owner, protocol), addresses in settings.items() for address in addresses)
