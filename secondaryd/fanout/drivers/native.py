"""A cache that speaks EXPIRE."""

from collections import OrderedDict
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, FlushFailure, Receipt
from secondaryd.fanout.plan.flush import Flush, grouped
from secondaryd.net.exchange import Exchange, ExchangeError, Silence
from secondaryd.peers.link import Link
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire import expire
from secondaryd.wire.constants import FORMERR, NOERROR, NOTIMP, REFUSED, SERVFAIL, SOA, TC
from secondaryd.wire.ede import EDE_NETWORK_ERROR, EDE_STALE_ANSWER, ExtendedError
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import is_wildcard
from secondaryd.wire.record import Record
from secondaryd.wire.text import rcode_to_text

if TYPE_CHECKING:
    from secondaryd.fanout.drivers.signing import Signer

BEHIND_FOR = 60.0
_NO_SCOPE = "it dropped only the one RRset: a wider scope needs a TSIG key, a client certificate or a trusted address"


def failure_of(exchange: Exchange) -> FlushFailure | None:
    """Only a NOERROR that passes the TSIG check, if there is a key, is success."""
    reply = exchange.reply
    assert reply
    rcode = rcode_to_text(reply.rcode)
    if reply.rcode in (NOTIMP, REFUSED, FORMERR):
        return FlushFailure(CacheFault.UNSUPPORTED, f"{rcode}: it does not support EXPIRE")
    if reply.rcode == NOERROR:
        return FlushFailure(CacheFault.REFUSED, str(exchange.tsig_error)) if exchange.tsig_error else None
    tsig_error = exchange.telling_tsig_error
    error = ExtendedError.from_message(reply)
    cause = tsig_error or (error and error.explanation) or ("it may be limiting our rate" * (reply.rcode == SERVFAIL))
    return FlushFailure(CacheFault.REFUSED, f"{rcode}: {cause}" if cause else rcode, f"it answers {rcode}")


class _Replies:
    """What the replies for one batch have said so far. Silence casts no doubt on a cache that `supports_expire`."""

    def __init__(self, *, supports_expire: bool) -> None:
        self._supports_expire = supports_expire
        self.applied: dict[Flush, Scope] = {}
        self.failure: FlushFailure | None = None
        self.is_stale = False
        self.lacks_peer = False

    async def ask(self, link: Link, flushes: list[Flush], make: Callable[[Flush], Exchange]) -> None:
        asked: dict[Flush, Exchange] = {}
        try:
            await link.ask_all(flushes, make, asked)
        except Silence as silence:
            if self._supports_expire:
                self.failure = FlushFailure(CacheFault.UNREACHABLE, str(silence))
            else:
                self.failure = FlushFailure(CacheFault.SILENT, f"{silence}: it is down or does not support EXPIRE")
        except ExchangeError as error:
            self.failure = FlushFailure.of_exchange(error)
        for flush, exchange in asked.items():
            if exchange.reply is None:
                continue
            note = ExtendedError.from_message(exchange.reply)
            code = note.code if note else None
            if failure := failure_of(exchange):
                self.failure = failure
                self.is_stale |= code == EDE_STALE_ANSWER and not exchange.tsig_error
            elif exchange.reply.flags & TC:
                self.failure = self.failure or FlushFailure(CacheFault.REFUSED, "the reply is truncated")
            else:
                self.applied[flush] = expire.scope_of(exchange.reply)
                self.lacks_peer |= code == EDE_NETWORK_ERROR

    def is_whole(self, flush: Flush) -> bool:
        return flush in self.applied and self.applied[flush] >= flush.scope


class ExpireDriver(Driver):
    merges_zones, needs_zone = False, True

    def __init__(self, cache: CacheSettings, opcode: int, peers: Peers) -> None:
        self._cache = cache
        self._opcode = opcode
        self._link = peers.link(Route.for_flushes(cache), cache.timeout)
        self._behind_until: OrderedDict[bytes | None, float] = OrderedDict()
        self._signers: dict[tuple[Path, bytes], Signer] = {}

    def describe(self, batch: FlushBatch) -> list[str]:
        first = [f"EXPIRE {flush.to_text()} without a serial" for flush in self._rewinding(batch)]
        return first + [f"EXPIRE {flush.to_text()}" for flush in grouped(batch.flushes)]

    async def send(self, batch: FlushBatch) -> Receipt:
        """If another sender is ahead of us, we leave out our serial for a while, as the control channel allows."""
        now = trio.current_time()
        while self._behind_until and next(iter(self._behind_until.values())) <= now:
            self._behind_until.popitem(last=False)
        if batch.origin not in self._behind_until or self._signing_key(batch):
            replies = self._new_replies()
            receipt = await self._send(batch, replies)
            if not replies.is_stale or self._signing_key(batch):
                return receipt
            self._behind_until.setdefault(batch.origin, trio.current_time() + BEHIND_FOR)
        return await self._send(batch._replace(soa=None), self._new_replies())

    def _new_replies(self) -> _Replies:
        return _Replies(supports_expire=self.has_confirmed)

    async def _send(self, batch: FlushBatch, replies: _Replies) -> Receipt:
        """Send the widest flushes. Where a scope is not echoed, follow with the RRsets that it would have covered."""
        try:
            signer = self._signer(batch)
        except SecondarydError as error:
            return Receipt(failure=FlushFailure(CacheFault.REFUSED, str(error)))
        # Signed messages can outgrow a datagram, and nothing but the connection vouches for their replies.
        link = self._link.without_udp() if signer else self._link

        def make(flush: Flush, soa: Record | None = batch.soa) -> Exchange:
            request = expire.build(flush.name, flush.rtype, flush.scope, soa, self._opcode)
            return Exchange(signer.sign(request) if signer else request, self._cache.key)

        await (first := self._new_replies()).ask(link, self._rewinding(batch), partial(make, soa=None))
        if first.failure:
            return Receipt(failure=first.failure)
        # A wildcard's NSEC record is left over from when the cache had another protocol. No message can name it.
        unnamed = [flush for flush in batch.flushes if is_wildcard(flush.name)]
        groups = grouped(flush for flush in batch.flushes if not is_wildcard(flush.name))
        await replies.ask(link, list(groups), make)
        self.has_confirmed |= bool(replies.applied)
        narrowed = [widest for widest in groups if widest in replies.applied and not replies.is_whole(widest)]
        rest = [flush for widest in narrowed for flush in groups[widest] if flush[:2] != widest[:2]]
        await replies.ask(link, rest, make)
        unfinished = {flush for flush in rest if flush not in replies.applied}
        done = [
            flush
            for widest in groups
            if widest in replies.applied
            for flush in groups[widest]
            if flush not in unfinished
        ]
        unshared = done if replies.lacks_peer else ()
        return Receipt(done + unnamed, replies.failure, narrowed, _NO_SCOPE if narrowed else "", unshared)

    def _rewinding(self, batch: FlushBatch) -> list[Flush]:
        """What goes first and without the SOA, so that the cache forgets a serial above ours. A proof needs the SOA."""
        needed = any(flush.rewinds for flush in batch.flushes) and not self._signing_key(batch)
        return [Flush(batch.origin, SOA)] if needed and batch.origin else []

    def _signing_key(self, batch: FlushBatch) -> Path | None:
        """The DNSSEC profile is for caches to which we have no other credentials."""
        return None if self._cache.key or self._cache.tls_cert else batch.signing_key

    def _signer(self, batch: FlushBatch) -> "Signer | None":
        if (path := self._signing_key(batch)) is None or batch.origin is None:
            return None
        if (path, batch.origin) not in self._signers:
            from secondaryd.fanout.drivers.signing import Signer

            self._signers[path, batch.origin] = Signer(path, batch.origin)
        return self._signers[path, batch.origin]
