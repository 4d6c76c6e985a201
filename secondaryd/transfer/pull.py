"""Runs one incoming transfer over a connection, into a draft."""

import secrets

import trio

from secondaryd.net.exchange import ExchangeError, Silence, talking
from secondaryd.transfer.faults import PrimaryFault
from secondaryd.transfer.incoming import TransferReader
from secondaryd.transfer.questions import question
from secondaryd.transfer.state import ZoneState
from secondaryd.transfer.timers import Word
from secondaryd.transfer.upstream import Hangup, Upstream
from secondaryd.wire.constants import AXFR, IXFR
from secondaryd.zone.draft import Draft
from secondaryd.zone.errors import LimitExceeded

_READ_SIZE = 1 << 17


class Pull:
    """After `run`, `reader` tells what came, and `word` what it is worth."""

    def __init__(self, zone: ZoneState, upstream: Upstream, draft: Draft, *, incremental: bool, edns: bool) -> None:
        self._zone, self._upstream, self._draft = zone, upstream, draft
        self._limits = upstream.shared.limits
        ours = zone.header.soa_record if incremental and zone.header else None
        self._request = question(zone.origin, IXFR if ours else AXFR, edns=edns, ours=ours)
        self._request.id = secrets.randbits(16)

    @property
    def word(self) -> Word:
        return Word(self.reader.serial, self._asked_at, self.reader.offered)

    async def run(self) -> None:
        """Raises ExchangeError, PrimaryFault, BadVersion or StoreError."""
        async with self._upstream.transfers, self._upstream.shared.transfers:
            self._ends_at = trio.current_time() + self._limits.transfer_time
            await self._upstream.converse(self._talk)

    async def _talk(self, stream: trio.abc.Stream) -> bool:
        self.reader = TransferReader(self._request, self._upstream.remote.key, self._draft.collector)
        self._asked_at = self._upstream.shared.now()
        request, received = self.reader.request(), b""
        outgoing = len(request).to_bytes(2) + request
        while not self.reader.is_done():
            received += await self._more(stream, outgoing, first=not received and not self.reader.size)
            outgoing, at = b"", 0
            while not self.reader.is_done() and (end := at + 2 + int.from_bytes(received[at : at + 2])) <= len(
                received
            ):
                await self._take(received[at + 2 : end])
                at = end
            received = received[at:]
        return not received and not self.reader.has_nothing_new()

    async def _more(self, stream: trio.abc.Stream, outgoing: bytes, *, first: bool) -> bytes:
        idle, left = self._limits.transfer_idle, self._ends_at - trio.current_time()
        try:
            async with talking(max(0, min(idle, left))):
                if outgoing:
                    await stream.send_all(outgoing)
                chunk = await stream.receive_some(_READ_SIZE)
        except Silence:
            if left <= idle:
                limit = self._limits.transfer_time
                raise LimitExceeded(f"the transfer took longer than limits.transfer_time ({limit:g}s)") from None
            raise Silence(f"the transfer stalled for limits.transfer_idle ({idle:g}s)") from None
        except ExchangeError as error:
            raise (Hangup if first else PrimaryFault)(f"the transfer broke off: {error}") from None
        if not chunk:
            raise (Hangup if first else PrimaryFault)("the connection closed before the final SOA")
        return bytes(chunk)

    async def _take(self, message: bytes) -> None:
        reader, progress = self.reader, self._zone.progress
        reader.feed(message)
        assert progress
        progress.records, progress.size = reader.records, reader.size
        if reader.size > 2 * self._zone.config.max_size:  # Repeats and foreign records never reach the store.
            raise LimitExceeded(
                f"the transfer is far larger than the zone's max_size ({self._zone.config.max_size} bytes)"
            )
        if reader.edits:
            await self._draft.edit(reader.edits)
            reader.edits.clear()
        await self._draft.make_room()
