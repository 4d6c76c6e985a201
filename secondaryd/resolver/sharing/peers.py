"""Sending fresh answers to the peers, and storing theirs."""

import secrets
import socket
import time
from collections import Counter
from collections.abc import Callable

import trio

from secondaryd import log
from secondaryd.config.resolver import Sharing
from secondaryd.net.address import Endpoint
from secondaryd.net.ratelimit import Buckets
from secondaryd.resolver.engine import Engine
from secondaryd.resolver.expiry.replay import Seen, Stamp
from secondaryd.resolver.result import Result
from secondaryd.wire.constants import AD, IN, NOERROR, QR, QUERY, RA, RD, TC
from secondaryd.wire.message import Edns, Message, Question, TooLarge
from secondaryd.wire.tsig import Rejected, Tsig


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


class Peers:
    """Nothing is acknowledged, and nothing that a peer sent is passed on."""

    def __init__(self, engine: Engine, wall: Callable[[], float] = time.time) -> None:
        self.counters = Counter(shares_sent=0, shares_stored=0, shares_ignored=0, shares_refused=0)
        self.addresses: tuple[Endpoint, ...] = ()
        self._engine, self._wall = engine, wall
        self._sharing: Sharing | None = None
        self._payload = 0
        self._seen = Seen()
        self._complaints = Buckets(rate=1 / 60, burst=3)
        self._sockets: dict[socket.AddressFamily, socket.socket] = {}
        engine.on_fresh = self.share

    def reconfigure(self, sharing: Sharing | None, own: tuple[Endpoint, ...], payload: int) -> None:
        """We skip our own addresses, so that all peers can have the same list."""
        self._sharing, self._payload = sharing, payload
        self.addresses = tuple(peer for peer in dict.fromkeys(sharing.peers if sharing else ()) if peer not in own)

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
        family = socket.AF_INET6 if ":" in peer.host else socket.AF_INET
        try:
            if family not in self._sockets:
                self._sockets[family] = socket.socket(family, socket.SOCK_DGRAM)
            self._sockets[family].sendto(wire, socket.MSG_DONTWAIT, peer)
        except OSError:
            return  # The peer will ask upstream itself.
        self.counters["shares_sent"] += 1

    def receive(self, wire: bytes, message: Message) -> None:
        """Any response that reaches a listener. Only the key makes it a peer's. Raises Malformed."""
        signature = message.signature
        if not self._sharing or signature is None or signature.key_name != self._sharing.key.name:
            return
        try:
            Tsig.accept(wire, signature, {signature.key_name: self._sharing.key}, self._wall)
        except Rejected as rejected:
            self.counters["shares_refused"] += 1
            if self._complaints.spend(None, trio.current_time()):
                log.warning("shared answer refused", key=signature.key_name, reason=str(rejected))
            return
        now, end, stored = self._wall(), Stamp.of_tsig(signature).end, 0
        if _is_positive(message) and self._seen.can_tell(end) and not self._seen.has(signature.mac, end):
            self._seen.add(signature.mac, end, now)
            records = [record for record in message.answer if record.rclass == IN]
            stored = self._engine.learn(records, secure=bool(message.flags & AD), age=max(0, now - signature.time))
        self.counters["shares_stored" if stored else "shares_ignored"] += 1


def _is_positive(message: Message) -> bool:
    return (message.opcode, message.rcode) == (QUERY, NOERROR) and not message.flags & TC and bool(message.answer)
