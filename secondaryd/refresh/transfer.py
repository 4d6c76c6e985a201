"""One incoming transfer: from its place in a primary's queue, through a draft, to the commit."""

import sys
from collections.abc import Callable

import trio

from secondaryd import log
from secondaryd.content.errors import BadVersion, BrokenHistory, LimitExceeded
from secondaryd.errors import InternalError, SecondarydError
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.faults import PeerFault, PossiblyBusy, Refusal
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh.events import (
    Committed,
    Event,
    Failed,
    NothingNew,
    OurCopy,
    Transfer,
    TransferAdvanced,
    TransferReceived,
    TransferStarted,
)
from secondaryd.refresh.questions import require_readable, transfer_request
from secondaryd.refresh.reader import TransferReader
from secondaryd.store.data.detours import Steps, Trail
from secondaryd.store.draft import SLICE_BYTES
from secondaryd.store.errors import DamagedZone
from secondaryd.wire.constants import IXFR, SERVFAIL
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.record import Soa
from secondaryd.wire.tsig import Tsig
from secondaryd.zones.admission import Admission, admit, admit_at_once, draft_for, is_quick_to_admit
from secondaryd.zones.labels import require_same_owner
from secondaryd.zones.sources import transfer_source
from secondaryd.zones.state import Progress, ZoneState
from secondaryd.zones.table import ZoneTable

_OVERHEAD = 8 << 10
_SMALL = 4 << 10  # Such an IXFR is checked at once, since a task of its own would cost as much as the checks.


class IncomingTransfer:
    """See `connection.StreamRequest`. Once `cancel` has been called it reports nothing and commits nothing."""

    __slots__ = (
        "_action", "_admission", "_asked_at", "_checking", "_draft", "_fleet", "_is_answered", "_is_cancelled",
        "_is_received", "_peer", "_peers", "_reader", "_report", "_store", "_trail", "_zone", "_zones", "priority",
        "progress", "route",
    )  # fmt: skip

    def __init__(
        self,
        zone: ZoneState,
        action: Transfer,
        peers: Peers,
        zones: ZoneTable,
        report: Callable[[Event], None],
    ) -> None:
        self._zone = zone
        self._action = action
        self._peers = peers
        self._zones = zones
        self._store = zones.store
        self._report = report
        self.route = Route.for_transfers(action.primary.remote)
        self._peer = peers.at(self.route.address)
        self.priority = action.priority
        self.progress: Progress | None = None
        self._admission: Admission | None = None
        self._checking: trio.CancelScope | None = None
        self._is_answered = self._is_received = self._is_cancelled = False

    def start(self) -> None:
        self._peer.transfers.add(self)

    def promote(self, priority: Priority) -> None:
        self._peer.transfers.promote(self, priority)

    def cancel(self) -> None:
        if self._is_cancelled:
            return
        self._is_cancelled = True
        if self._is_received:
            self._peer.count_uncommitted(-self._weight())
        else:
            self._peer.transfers.withdraw(self)
        if self._checking:
            self._checking.cancel()
        if self.progress:
            self._draft.close()

    # Receiving

    def begin(self, ident: int) -> bytes:
        zone, (primary, method, _, newer_than) = self._zone, self._action
        self._asked_at, is_first = self._store.now(), self.progress is None
        self._is_answered = False
        if is_first:
            self._draft = draft_for(self._store, zone)
            self.progress = Progress("IXFR" if method.rtype == IXFR else "AXFR", primary.remote.name, self._asked_at)
        base = self._draft.base if method.rtype == IXFR else None
        request = transfer_request(ident, zone.origin, method, base.soa_record if base else None)
        tsig = Tsig(primary.remote.key) if primary.remote.key else None
        ours = base.serial if base else None
        self._reader = TransferReader(ident, zone.origin, ours, newer_than, tsig, self._draft.collector)
        self._trail = Trail()
        if is_first:
            self._report(TransferStarted(primary))
        return tsig.sign(request) if tsig else request

    async def feed(self, message: bytes) -> bool:
        reader, progress, max_size = self._reader, self.progress, self._zone.config.max_size
        assert progress
        needs_trail = self._zone.config.caches or self._zone.config.notify
        reader.patch = self._draft.open_patch() if reader.incremental and not needs_trail else None
        try:
            reader.feed(message)
        except Refusal as refusal:
            self._is_answered = True
            if refusal.rcode == SERVFAIL and not reader.records:
                raise PossiblyBusy.like(refusal) from None
            raise
        progress.records, progress.size = reader.records, reader.size
        if reader.size > 2 * max_size:  # Repeats and foreign records never reach the store.
            raise LimitExceeded(f"the transfer is far larger than the zone's max_size ({max_size} bytes)")
        if reader.incremental:
            if needs_trail:
                self._trail.add(reader.edits, reader.step_starts)
            reader.step_starts.clear()
        if reader.edits:
            await self._draft.edit(reader.edits)
            reader.edits.clear()
        if reader.is_done():
            self._fleet = FleetOption.from_wire(reader.fleet)
            require_readable(self._fleet, self._action.primary.remote)
            require_same_owner(self._zones, self._zone, self._fleet)
            self._peer.transfers.note_software(is_secondaryd=self._fleet.is_from_secondaryd)
            is_whole_reply = self._fleet.is_from_secondaryd and self._is_lone_soa()  # Other servers may go on after it.
            self._is_answered = is_whole_reply or not reader.has_nothing_new()
            if reader.incremental and reader.size <= _SMALL and is_quick_to_admit(self._zone):
                await self._admit_now()
            return True
        await self._draft.make_room()
        if not self._is_cancelled:
            self._report(TransferAdvanced(self._action.primary, len(message)))
        return False

    def check(self, quiet: float, *, is_crowded: bool) -> None:
        """In two cases a silence ends it after limits.query_timeout already.

        One is an IXFR that has not got going, since AXFR may yet work. The other is when other zones are waiting.
        Its next try then has the full time, in the half of the places that failing zones may use, so that a primary
        that is slow to begin can still deliver.
        """
        limits = self._peer.limits
        if self._store.now() - self._asked_at >= limits.transfer_time:
            raise LimitExceeded(
                f"the transfer took longer than limits.transfer_time ({limits.transfer_time:g}s)",
                "the transfer took longer than limits.transfer_time",
            )
        if quiet >= limits.transfer_idle:
            raise PeerFault(f"the transfer stalled for limits.transfer_idle ({limits.transfer_idle:g}s)")
        is_unstarted_ixfr = self._action.method.rtype == IXFR and self._reader.records <= 1
        is_in_the_way = is_crowded and self.priority is not Priority.DOUBTFUL
        if quiet >= limits.query_timeout and (is_unstarted_ixfr or is_in_the_way):
            raise PeerFault(f"the transfer stalled for {limits.query_timeout:g}s")

    def _is_lone_soa(self) -> bool:
        return self._reader.records == 1 and self._action.method.rtype == IXFR

    def leaves_nothing_unread(self) -> bool:
        return self._is_answered

    def finish(self) -> None:
        reader, primary = self._reader, self._action.primary
        reply = SerialReply(reader.serial, self._asked_at, reader.offered, self._fleet, reader.soa)
        if reader.has_nothing_new():
            self.cancel()
            self._report(NothingNew(primary, reply, up_to_date=self._is_lone_soa()))
        else:
            self._is_received = True
            self._peer.count_uncommitted(self._weight())
            self._report(TransferReceived(primary, reply, Soa.from_valid_rdata(reader.soa.rdata).expire))

    def fail(self, cause: SecondarydError) -> None:
        """An IXFR that gives a bad version counts as a broken history, so that AXFR is tried next."""
        if isinstance(cause, BadVersion) and self.progress and self._reader.incremental:
            cause = BrokenHistory.like(cause)
        if not self._is_cancelled:
            self.cancel()
            self._report(Failed(self._action.primary, cause))
            if isinstance(cause, DamagedZone):
                self._zones.note_damage(self._zone, cause)

    # Committing

    def commit(self, deadline: float) -> None:
        self._draft.rebase(self._zone.base)
        if admission := self._admission or admit_at_once(self._zone, self._draft, self._reader.soa):
            self._submit(admission, deadline)
        else:
            self._checking = trio.CancelScope()
            self._peers.spawn(self._check_and_submit, deadline)

    async def _admit_now(self) -> None:
        try:
            self._admission = await self._admit()
        finally:
            if self._is_cancelled:
                self._draft.close()  # It may have reserved more since it was cancelled.

    async def _admit(self) -> Admission:
        assert self.progress
        reader = self._reader
        admission = await admit(
            self._store, self._zone, self._draft, reader.soa, self.progress, incremental=reader.incremental
        )
        if reader.incremental and self._fleet.digest not in (None, self._draft.tally().content_digest):
            raise BrokenHistory("the IXFR was made from other content than ours")
        return admission

    async def _check_and_submit(self, deadline: float) -> None:
        assert self._checking
        try:
            with self._checking:
                await trio.lowlevel.checkpoint_if_cancelled()
                admission = await self._admit()
        except SecondarydError as error:
            self.fail(error)
        except Exception:
            log.bug("transfer", zone=self._zone.origin)
            self.fail(InternalError())
        self._checking = None
        if self._is_cancelled:
            self._draft.close()  # It may have reserved more since it was cancelled.
        else:
            self._submit(admission, deadline)

    def _weight(self) -> int:
        """Roughly the memory that it holds until its commit. Most of a large zone has been written by then."""
        return min(self._reader.size, SLICE_BYTES) + _OVERHEAD

    def _kind(self) -> str:
        return "IXFR" if self._reader.incremental else "AXFR"

    def _skipped(self) -> Steps:
        zone = self._zone
        if zone.config.wait_for and not zone.rollback and self._has_unknown_steps():
            return None
        return self._trail.steps()

    def _has_unknown_steps(self) -> bool:
        """Whether other servers may have had versions in between. After an AXFR only the serial tells."""
        base = self._draft.base
        if self._reader.incremental:
            return self._fleet.has_skipped
        return base is not None and (self._reader.serial - base.serial) % 2**32 > 1

    def _submit(self, admission: Admission, deadline: float) -> None:
        source = sys.intern(transfer_source(self._kind(), self._action.primary.remote))
        edit = admission.edit(self._draft, deadline, source, self._skipped())
        self._zones.commit(self._zone, edit, lambda: not self._is_cancelled).done = self._done

    def _done(self, error: SecondarydError | None) -> None:
        zone, reader, progress = self._zone, self._reader, self.progress
        assert progress
        if error:
            self.fail(error)
            return
        base = self._draft.base
        if base and base.serial == reader.serial and any(counts := self._draft.counts()):
            removed, added = counts
            log.warning("copy had drifted", zone=zone.origin, serial=reader.serial, removed=removed, added=added)
        if base is None or self._has_unknown_steps() or self._trail.hides_changes():
            zone.unbroken_from = reader.serial
        elif zone.unbroken_from is None:
            zone.unbroken_from = base.serial
        if not zone.kept_back:
            log.info(
                "zone transferred",
                zone=zone.origin,
                kind=self._kind(),
                primary=progress.source,
                serial=reader.serial,
                records=reader.records,
                dropped=reader.dropped or None,
                seconds=self._store.now() - progress.started_at,
            )
        if not self._is_cancelled:  # Another edit's outcome may have done that, just after this very commit.
            self.cancel()
            self._report(Committed(self._action.primary, our_copy(zone)))


def our_copy(zone: ZoneState) -> OurCopy:
    kept_back = zone.kept_back
    header = zone.header.replace(needs_transfer=True) if zone.header and zone.damage else zone.header
    waiting = kept_back.serial if kept_back else None
    if zone.known is None:
        return OurCopy(header, zone.is_held, waiting)
    must_fetch = zone.lacks_restored and not zone.heard and not zone.is_frozen
    return OurCopy(header, zone.is_held, waiting, zone.word, zone.rollback, must_fetch)
