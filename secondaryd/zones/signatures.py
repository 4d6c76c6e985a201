"""Notices that a served zone's signatures are running out, which means that its signer has stopped. It verifies none.

A zone counts as signed if its apex has a signature. Such a zone is read whole, in the background. After a small
change the last reading stands for a while, the longer the larger the zone, but it never raises a warning.
"""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

from secondaryd import log
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.store.data.snapshot import Snapshot, apex_has
from secondaryd.store.errors import NoVersion, StoreError
from secondaryd.store.store import Store
from secondaryd.wire.constants import DNSKEY, RRSIG
from secondaryd.wire.dnssec import RRSIG_FIELDS, SEP, key_tag
from secondaryd.wire.record import Record
from secondaryd.wire.serial import distance
from secondaryd.wire.text import name_to_text, type_to_text
from secondaryd.zones.events import ZoneEvent, ZoneObserver
from secondaryd.zones.state import Signatures, SignatureStage, ZoneState

LAST_PART = 1 / 12  # Of a signature's period of validity. Signers renew it well before that.
KNOT_BACKDATING = 90 * 60
KNOT_MARGIN = 30 * 60
SETTLE = 1.0  # Other servers and caches hear of a version first, and changes that come together share a reading.
PAUSE_PER_RECORD = 0.002  # Between two readings of a zone that changes
URGENT_PAUSE_PER_RECORD = 0.0001  # The same, where the next reading may raise or end a warning
LONGEST_WAIT = 3600.0  # Signatures go by the wall clock, which can be set.
READINGS_AT_ONCE = 4
_DAY = 86400


def warning_time(validity: int, ttl: int) -> float:
    """How long before its end a signature is overdue, given its period of validity and its RRset's TTL.

    By default Knot DNS 3.2 renews only an hour, plus the zone's longest TTL, before the end. Its signatures can be told
    by their validity, which is whole days and the time by which it backdates them.
    """
    usual = max(0, validity) * LAST_PART
    return min(usual, ttl + KNOT_MARGIN) if validity % _DAY == KNOT_BACKDATING else usual


class SignedUntil(NamedTuple):
    """When one RRset's last signature ends, and from when that is worth a warning. The times are the wall clock's."""

    ends_at: float
    overdue_at: float
    name: bytes
    rtype: int


def signed_until(name: bytes, records: list[Record], wall: int) -> Iterable[SignedUntil]:
    """For each signed RRset at a name. One good signature will do, but for DNSKEY it must be a key-signing key's."""
    present = {record.rtype for record in records}
    signatures = [
        RRSIG_FIELDS.unpack_from(record.rdata)
        for record in records
        if record.rtype == RRSIG and len(record.rdata) >= RRSIG_FIELDS.size
    ]
    if DNSKEY in present:
        signatures = _without_lesser_keys(signatures, records)
    latest: dict[int, SignedUntil] = {}
    for covered, _, _, ttl, expiration, inception, _ in signatures:
        ends_at = wall + distance(expiration, wall)
        if covered in present and (covered not in latest or ends_at > latest[covered].ends_at):
            overdue_at = ends_at - warning_time(distance(expiration, inception), ttl)
            latest[covered] = SignedUntil(ends_at, overdue_at, name, covered)
    return latest.values()


def _without_lesser_keys(signatures: list[tuple[int, ...]], records: list[Record]) -> list[tuple[int, ...]]:
    """If a key-signing key signs the DNSKEY RRset, the other keys' signatures of it do not count."""
    keys = [record.rdata for record in records if record.rtype == DNSKEY]
    tags = {key_tag(key) for key in keys if int.from_bytes(key[:2]) & SEP}
    vouching = [fields for fields in signatures if fields[0] == DNSKEY and fields[-1] in tags]
    return [fields for fields in signatures if fields[0] != DNSKEY] + vouching if vouching else signatures


class _Reading(NamedTuple):
    """The RRset whose signatures end first, and the one that is overdue first. `at` is on the store's clock."""

    version: int
    generation: int
    at: float
    first_to_end: SignedUntil
    first_overdue: SignedUntil


async def _read(zone: Snapshot, now: float) -> _Reading | None:
    """None if the zone is not signed."""
    if not apex_has(zone.txn, zone.header, RRSIG):
        return None
    first_to_end = first_overdue = SignedUntil(math.inf, math.inf, zone.origin, 0)
    wall = int(time.time())
    pace = Pace()
    for name, records in zone.nodes():
        for rrset in signed_until(name, records, wall):
            if rrset.ends_at < first_to_end.ends_at:
                first_to_end = rrset
            if rrset.overdue_at < first_overdue.overdue_at:
                first_overdue = rrset
        await pace.rest()
    if first_to_end.ends_at == math.inf:
        return None
    return _Reading(zone.header.version, zone.header.generation, now, first_to_end, first_overdue)


class SignatureWatch(ZoneObserver):
    """Keeps `ZoneState.signatures`. An unsigned zone has no job of its own: one survey looks at the apex of each."""

    def __init__(self, scheduler: Scheduler, store: Store) -> None:
        self._scheduler = scheduler
        self._survey = _Survey(scheduler, store)

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        survey = self._survey
        if zone.retired:
            survey.unseen.pop(zone.origin, None)
            if job := survey.signed.pop(zone.origin, None):
                self._scheduler.cancel(job)
        elif job := survey.signed.get(zone.origin):
            self._not_after(job, max(job.next_reading(), self._scheduler.now() + SETTLE))
        elif zone.header:
            survey.unseen[zone.origin] = zone
            if not survey.timer:
                self._not_after(survey, self._scheduler.now() + SETTLE)

    def _not_after(self, job: Job, when: float) -> None:
        """A job that is queued or running will see the change by itself."""
        if not job.scope and not job.queue and (job.timer is None or when < job.timer[0]):
            self._scheduler.set(job, when)


class _Survey(Job):
    """Finds out which of the zones that are new, or have changed, are signed."""

    def __init__(self, scheduler: Scheduler, store: Store) -> None:
        super().__init__()
        self._scheduler = scheduler
        self._lane = Lane(1)
        self.store = store
        self.readers = Lane(READINGS_AT_ONCE)
        self.unseen: dict[bytes, ZoneState] = {}
        self.signed: dict[bytes, _SignedZone] = {}

    def lane(self) -> Lane:
        return self._lane

    async def run(self) -> float | None:
        pace = Pace()
        for origins in chunks(list(self.unseen)):
            zones = [self.unseen.pop(origin) for origin in origins if origin in self.unseen]
            for zone in self._maybe_signed(zones):
                job = self.signed[zone.origin] = _SignedZone(self, zone)
                self._scheduler.soon(job)
            await pace.rest()
        if self.unseen:
            return self.store.now() + SETTLE
        self.unseen.clear()  # That gives back its room.
        return None

    def _maybe_signed(self, zones: list[ZoneState]) -> list[ZoneState]:
        try:
            with self.store.read() as txn:
                return [zone for zone in zones if zone.header and apex_has(txn, zone.header, RRSIG)]
        except (StoreError, IndexError):  # Each zone's own job finds out, or goes on trying.
            return zones


class _SignedZone(Job):
    """Reads one zone when that is due, and judges the reading as time passes."""

    __slots__ = ("_reading", "_survey", "_zone")

    def __init__(self, survey: _Survey, zone: ZoneState) -> None:
        super().__init__()
        self._survey = survey
        self._zone = zone
        self._reading: _Reading | None = None

    def lane(self) -> Lane:
        return self._survey.readers

    def next_reading(self) -> float:
        """On the store's clock. A version that was written whole has already cost more than reading it does."""
        reading = self._reading
        header = self._zone.header
        if reading is None or header is None or header.generation != reading.generation:
            return -math.inf
        if header.version == reading.version:
            return math.inf
        overdue_at = self._on_our_clock(reading.first_overdue.overdue_at)
        urgent_at = max(overdue_at, reading.at + header.records * URGENT_PAUSE_PER_RECORD)
        return min(urgent_at, reading.at + header.records * PAUSE_PER_RECORD)

    async def run(self) -> float | None:
        store = self._survey.store
        zone = self._zone
        is_due = self.next_reading() <= store.now()
        if is_due:
            try:
                with store.snapshot(zone.origin) as served:
                    version = served.header.version
                    self._reading = await _read(served, store.now())
            except NoVersion:
                self._end()
                return None
            except StoreError:
                return store.now() + AFTER_STORE_ERROR
            if self._reading is None:
                if zone.header and zone.header.version != version:
                    return store.now() + SETTLE
                self._end()
                return None
        assert self._reading
        wake_at = min(self.next_reading(), store.now() + LONGEST_WAIT)
        if is_due or self.next_reading() == math.inf:
            wake_at = min(wake_at, self._judge(self._reading))
        return max(wake_at, store.now() + SETTLE)

    def _end(self) -> None:
        """The zone is not signed, so the survey takes it over."""
        self._zone.signatures = None
        if not self._zone.retired:
            del self._survey.signed[self._zone.origin]

    def _judge(self, reading: _Reading) -> float:
        """Set what the zone shows, and return when time alone will change that."""
        wall = time.time()
        rrset = reading.first_to_end
        stage: SignatureStage
        if wall > rrset.ends_at:
            stage = "expired"
            changes_at = math.inf
        elif wall >= reading.first_overdue.overdue_at:
            stage = "running out"
            changes_at = rrset.ends_at
            rrset = rrset if wall >= rrset.overdue_at else reading.first_overdue
        else:
            stage = "valid"
            changes_at = reading.first_overdue.overdue_at
        zone = self._zone
        before = zone.signatures.stage if zone.signatures else "valid"
        text = f"{name_to_text(rrset.name)} {type_to_text(rrset.rtype)}"
        zone.signatures = Signatures(stage, self._on_our_clock(rrset.ends_at), text)
        if stage != before:
            _report(zone.origin, stage, text, int(rrset.ends_at - wall))
        return self._on_our_clock(changes_at)

    def _on_our_clock(self, wall: float) -> float:
        return self._survey.store.now() + wall - time.time()


def _report(origin: bytes, stage: SignatureStage, rrset: str, seconds_left: int) -> None:
    if stage == "expired":
        log.error("signatures have expired", zone=origin, rrset=rrset)
    elif stage == "running out":
        log.warning("signatures are running out", zone=origin, rrset=rrset, seconds_left=seconds_left)
    else:
        log.info("signatures renewed", zone=origin)
