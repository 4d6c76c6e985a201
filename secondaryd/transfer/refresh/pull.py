"""Runs one incoming transfer over a connection, into a draft."""

import secrets
from collections.abc import Callable

import trio

from secondaryd.net.exchange import ExchangeError, Silence, talking
from secondaryd.store.draft import Draft
from secondaryd.transfer.refresh.faults import PrimaryFault
from secondaryd.transfer.refresh.incoming import TransferReader
from secondaryd.transfer.refresh.questions import question
from secondaryd.transfer.refresh.timers import SerialReply
from secondaryd.transfer.refresh.upstream import REUSE_TIMEOUT, Hangup, Primary
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.constants import AXFR, IXFR
from secondaryd.zone.errors import LimitExceeded

_READ_SIZE = 1 << 17


class IncomingTransfer:
    """After `run`, `reader` tells what came, and `word` what it is worth.

    Silence ends it after limits.transfer_idle; or after limits.query_timeout while `is_in_the_way` says so, and
    for an IXFR that has not got past its first record, since AXFR may yet work.
    """

    def __init__(
        self,
        zone: ZoneState,
        upstream: Primary,
        draft: Draft,
        is_in_the_way: Callable[[], bool],
        *,
        incremental: bool,
        edns: bool,
    ) -> None:
        self._zone, self._upstream, self._draft, self._is_in_the_way = zone, upstream, draft, is_in_the_way
        self._limits = upstream.shared.limits
        ours = zone.header.soa_record if incremental and zone.header else None
        self._request = question(zone.origin, IXFR if ours else AXFR, edns=edns, ours=ours)
        self._request.id = secrets.randbits(16)

    @property
    def word(self) -> SerialReply:
        return SerialReply(self.reader.serial, self._asked_at, self.reader.offered)

    async def run(self) -> None:
        """Raises ExchangeError, PrimaryFault, BadVersion or StoreError."""
        await self._upstream.transfer(self._talk, doubtful=self._zone.has_failed(self._upstream.remote))

    async def _talk(self, stream: trio.abc.Stream, reused: bool) -> bool:
        reader = self.reader = TransferReader(self._request, self._upstream.remote.key, self._draft.collector)
        self._asked_at = self._upstream.shared.now()
        request = reader.request()
        received = await self._begin(stream, len(request).to_bytes(2) + request, reused)
        prompt = self._upstream.shared.now() - self._asked_at < REUSE_TIMEOUT / 2
        while True:
            at = 0
            while (end := at + 2 + int.from_bytes(received[at : at + 2])) <= len(received):
                await self._take(received[at + 2 : end])
                if reader.is_done():
                    return prompt and end == len(received) and not reader.has_nothing_new()
                at = end
            received = received[at:] + await self._receive(stream, PrimaryFault)

    async def _begin(self, stream: trio.abc.Stream, request: bytes, reused: bool) -> bytes:
        try:
            with talking(REUSE_TIMEOUT if reused else self._limits.query_timeout):
                await stream.send_all(request)
                if reused and (chunk := await stream.receive_some(_READ_SIZE)):
                    return bytes(chunk)
        except ExchangeError as error:
            raise Hangup(f"the transfer broke off: {error}") from None
        return await self._receive(stream, Hangup)

    async def _receive(self, stream: trio.abc.Stream, broken: type[Exception]) -> bytes:
        # In TLS 1.3 a server rejects our certificate only after the handshake, and some do so without a word.
        hint = "; it may want a client certificate that it trusts" * (broken is Hangup and self._upstream.remote.tls)
        quiet = 0.0
        while True:
            self._check_patience(quiet)
            try:
                with talking(step := min(1.0, self._limits.transfer_idle)):
                    chunk = await stream.receive_some(_READ_SIZE)
            except Silence:
                quiet += step
            except ExchangeError as error:
                raise broken(f"the transfer broke off: {error}{hint}") from None
            else:
                if not chunk:
                    raise broken(f"the connection closed before the final SOA{hint}")
                return bytes(chunk)

    def _check_patience(self, quiet: float) -> None:
        limits = self._limits
        if self._upstream.shared.now() - self._asked_at >= limits.transfer_time:
            raise LimitExceeded(f"the transfer took longer than limits.transfer_time ({limits.transfer_time:g}s)")
        if quiet >= limits.transfer_idle:
            raise Silence(f"the transfer stalled for limits.transfer_idle ({limits.transfer_idle:g}s)")
        unstarted_ixfr = bool(self._request.authority) and self.reader.records <= 1
        if quiet >= limits.query_timeout and (unstarted_ixfr or self._is_in_the_way()):
            raise Silence(f"the transfer stalled for {quiet:g}s")

    async def _take(self, message: bytes) -> None:
        reader, progress, max_size = self.reader, self._zone.progress, self._zone.config.max_size
        reader.feed(message)
        assert progress
        progress.records, progress.size = reader.records, reader.size
        if reader.size > 2 * max_size:  # Repeats and foreign records never reach the store.
            raise LimitExceeded(f"the transfer is far larger than the zone's max_size ({max_size} bytes)")
        if reader.edits:
            await self._draft.edit(reader.edits)
            reader.edits.clear()
        await self._draft.make_room()
