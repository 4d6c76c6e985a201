"""Asks one primary for its serial of one zone."""

from collections.abc import Callable
from typing import NamedTuple

from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.faults import Ignored, PeerFault
from secondaryd.peers.peer import Peer
from secondaryd.peers.route import Route
from secondaryd.peers.serials import question, serial_in
from secondaryd.refresh.events import Answered, AskSerial, Failed
from secondaryd.refresh.questions import require_readable
from secondaryd.wire.constants import IXFR, OPTION_FLEET, REFUSED, SOA, TC
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.record import Record


class SerialQuery:
    """UDP, and TCP too once that is slow, fails, or brings a reply that is truncated, may be forged, or refuses.

    Knot DNS answers for a catalog zone only over TCP. Asked by IXFR or AXFR, only the first message is read.
    """

    def __init__(
        self,
        origin: bytes,
        action: AskSerial,
        ours: Record | None,
        peer: Peer,
        now: Callable[[], float],
        report: Callable[[Answered | Failed], None],
    ) -> None:
        self.origin = origin
        self._peer = peer
        self._now = now
        self._report = report
        self._primary, self._method, self.priority = action
        self.route = Route.for_transfers(self._primary.remote)
        self._ours = ours if self._method.rtype == IXFR else None
        self._by_udp: _Asked | None = None
        self._by_stream: _Asked | None = None
        self._udp_failure: SecondarydError | None = None
        self._stream_failure: SecondarydError | None = None
        self._awaits_udp = self._method.rtype == SOA and self.route.transport == "udp"
        self._has_tried_stream = not self._awaits_udp

    def start(self) -> None:
        (self._peer.datagrams if self._awaits_udp else self._peer.queries).add(self)

    def promote(self, priority: Priority) -> None:
        (self._peer.datagrams if self._awaits_udp else self._peer.queries).promote(self, priority)

    def cancel(self) -> None:
        if self._awaits_udp:
            self._peer.datagrams.withdraw(self)
        if self._has_tried_stream:
            self._peer.queries.withdraw(self)

    def _ask(self, ident: int) -> "_Asked":
        request = question(self.origin, self._method.rtype, edns=self._method.edns, ours=self._ours)
        exchange = Exchange(request, self._primary.remote.key)
        request.id = ident
        return _Asked(exchange, self._now())

    def _outcome(self, asked: "_Asked") -> Answered | Failed:
        reply, tsig_error = asked.exchange.reply, asked.exchange.tsig_error
        assert reply
        try:
            if error := asked.exchange.telling_tsig_error:
                raise PeerFault.like(error)
            answer = serial_in(reply, self.origin, asked.at, self._method.rtype)
            require_readable(answer.fleet, self._primary.remote)
            if answer.fleet.is_from_secondaryd:
                self._peer.transfers.note_software(is_secondaryd=True)
            return Answered(self._primary, answer)
        except PeerFault as fault:
            word = None if tsig_error else FleetOption.from_wire(reply.option(OPTION_FLEET)).word
            return Failed(self._primary, fault, word)

    def _conclude(self, outcome: Answered | Failed) -> None:
        self.cancel()
        self._report(outcome)

    def _conclude_if_both_failed(self) -> None:
        """UDP's failure is preferred. No reply over UDP, and none on a connection that it took, counts as Ignored."""
        by_udp, by_stream = self._udp_failure, self._stream_failure
        if by_stream and not self._awaits_udp:
            if isinstance(by_stream, Ignored) and by_udp and not isinstance(by_udp, PeerFault):
                by_udp = Ignored.like(by_udp)
            self._conclude(Failed(self._primary, by_udp or by_stream))

    # Over UDP: see `datagrams.DatagramQuery`

    def datagram(self, ident: int) -> bytes:
        self._by_udp = self._ask(ident)
        return self._by_udp.exchange.to_wire()

    def accepts(self, message: bytes) -> bool:
        return self._by_udp is not None and self._by_udp.exchange.accept(message)

    def datagram_came(self) -> None:
        assert self._by_udp and self._by_udp.exchange.reply
        exchange, reply, self._awaits_udp = self._by_udp.exchange, self._by_udp.exchange.reply, False
        outcome = self._outcome(self._by_udp)
        if reply.flags & TC:
            self.datagram_failed(None)
        elif isinstance(outcome, Failed) and (exchange.tsig_error or reply.rcode == REFUSED):
            self.datagram_failed(outcome.cause)
        else:
            self._conclude(outcome)

    def datagram_is_late(self) -> None:
        if not self._has_tried_stream:
            self._has_tried_stream = True
            self._peer.queries.add(self)

    def datagram_failed(self, cause: SecondarydError | None) -> None:
        self._awaits_udp, self._udp_failure = False, cause
        self.datagram_is_late()
        self._conclude_if_both_failed()

    # Over TCP or TLS: see `connection.StreamRequest`

    def begin(self, ident: int) -> bytes:
        self._by_stream = self._ask(ident)
        return self._by_stream.exchange.to_wire()

    async def feed(self, message: bytes) -> bool:
        if self._by_stream is None or not self._by_stream.exchange.accept(message):
            raise PeerFault("its message is malformed, or not a reply to our request")
        return True

    def check(self, quiet: float, *, is_crowded: bool) -> None:
        """A reply that comes a byte at a time is never quiet for long, so the whole wait is bounded too."""
        assert self._by_stream
        limits = self._peer.limits
        if quiet >= limits.query_timeout:
            raise Ignored(f"no reply in {limits.query_timeout:g}s")
        if self._now() - self._by_stream.at >= (longest := limits.query_timeout + limits.transfer_idle):
            raise PeerFault(f"its reply was still incomplete after {longest:g}s")

    def leaves_nothing_unread(self) -> bool:
        reply = self._by_stream and self._by_stream.exchange.reply
        return reply is not None and (self._method.rtype == SOA or reply.rcode != 0)

    def finish(self) -> None:
        assert self._by_stream
        if self._awaits_udp or not isinstance(self._udp_failure, PeerFault | None):
            self._peer.datagrams.was_overtaken()
        self._conclude(self._outcome(self._by_stream))

    def fail(self, cause: SecondarydError) -> None:
        self._stream_failure = cause
        self._conclude_if_both_failed()


class _Asked(NamedTuple):
    exchange: Exchange
    at: float
