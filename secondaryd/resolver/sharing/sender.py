"""Sending fresh answers to the peers."""

import secrets
import socket
from collections import Counter

from secondaryd.config.remotes import source_for
from secondaryd.config.resolver import Sharing
from secondaryd.net.address import Endpoint
from secondaryd.net.hosts import family_of, reaches_listener, socket_address
from secondaryd.resolver.result import Result
from secondaryd.wire.constants import AD, QR, RA, RD
from secondaryd.wire.message import Edns, Message, Question, TooLarge
from secondaryd.wire.tsig import Tsig


def to_share(question: Question, result: Result, sharing: Sharing, payload: int) -> bytes | None:
    """The signed message for a positive answer that we are sure of; None if it is not worth sending."""
    if not result.answer or min(record.ttl for record in result.answer) <= sharing.min_ttl:
        return None
    flags = QR | RD | RA | (AD if result.secure else 0)
    asked = question if sharing.send_question else None
    message = Message(secrets.randbits(16), flags, asked, answer=list(result.answer), edns=Edns(payload, True))
    tsig = Tsig(sharing.key)
    try:
        return tsig.sign(message.to_wire(payload - tsig.size))
    except TooLarge:
        return None


class ShareSender:
    """Nothing is acknowledged, and nothing that a peer sent is passed on."""

    def __init__(self) -> None:
        self.counters = Counter(shares_sent=0)
        self.addresses: tuple[Endpoint, ...] = ()
        self._sharing: Sharing | None = None
        self._payload = 0
        self._sockets: dict[Endpoint, socket.socket] = {}
        self._sources: tuple[str, ...] = ()

    def reconfigure(
        self, sharing: Sharing | None, own: tuple[Endpoint, ...], payload: int, sources: tuple[str, ...] = ()
    ) -> None:
        """We skip our own addresses, so that all peers can have the same list."""
        self._sharing, self._payload = sharing, payload
        self._sources = sources
        self.close()
        peers = dict.fromkeys(sharing.peers if sharing else ())
        self.addresses = tuple(peer for peer in peers if not reaches_listener(peer, own))

    def close(self) -> None:
        while self._sockets:
            self._sockets.popitem()[1].close()

    def share(self, name: bytes, rtype: int, result: Result) -> None:
        if not (self._sharing and self.addresses):
            return
        if wire := to_share(Question(name.lower(), rtype), result, self._sharing, self._payload):
            for peer in self.addresses:
                self._send(wire, peer)

    def _send(self, wire: bytes, peer: Endpoint) -> None:
        try:
            if peer not in self._sockets:
                self._sockets[peer] = self._socket_for(peer)
            self._sockets[peer].sendto(wire, socket.MSG_DONTWAIT, socket_address(*peer))
        except OSError:
            return  # The peer will ask upstream itself.
        self.counters["shares_sent"] += 1

    def _socket_for(self, peer: Endpoint) -> socket.socket:
        with socket.socket(family_of(peer.host), socket.SOCK_DGRAM) as sock:
            if source := source_for(peer, self._sources):
                sock.bind(socket_address(source, 0))
            return sock.dup()
