"""Applies a zone's `verify_zonemd` and `verify_dnssec`: to each draft, and now and then to the served version."""

import math
import time
from collections.abc import Callable, Iterator
from functools import partial

from secondaryd import log
from secondaryd.config.schema import Zone
from secondaryd.content.errors import VerificationError
from secondaryd.runtime.pace import Pace, in_slices
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.store.data.overlay import Overlay
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.draft import Draft
from secondaryd.store.errors import NoVersion, StoreError
from secondaryd.store.store import Store
from secondaryd.store.tables import Verified
from secondaryd.store.verified import save_verified, verified
from secondaryd.wire.constants import ZONEMD
from secondaryd.wire.record import Record
from secondaryd.zones.events import ZoneEvent, ZoneObserver
from secondaryd.zones.state import ZoneState

LAST_STRETCH = 3600.0  # Signatures with less time left than this are looked at again only once it has passed.
AFTER_FAILURE = 3600.0
_ALWAYS = -math.inf, math.inf


def is_verified(config: Zone) -> bool:
    return config.verify_zonemd != "off" or config.verify_dnssec


def _checks(config: Zone) -> str:
    return ascii((config.verify_zonemd, config.verify_dnssec, *map(str, config.trust_anchors)))


def _passed(store: Store, origin: bytes, config: Zone) -> Verified | None:
    """What is known of the served version, under these settings."""
    with store.read() as txn:
        known = verified(txn, origin)
    return known if known and known.checks == _checks(config) else None


async def verify_draft(store: Store, origin: bytes, config: Zone, draft: Draft) -> Verified:
    """The draft must be sealed. Nothing is written. Raises VerificationError."""
    known, now = _passed(store, origin, config), time.time()
    with draft.overlay() as new:
        await _verify_digest(new, config)
        base = draft.base if config.verify_dnssec and draft.is_in_place() else None
        if base and known and known.version == base.version and known.valid_from <= int(now) <= known.valid_until:
            with Overlay(store.database, origin, base, {}) as old:
                if span := await _verify_change(old, new, config, now):
                    start, end = max(known.valid_from, span[0]), min(known.valid_until, span[1])
                    return Verified(draft.ident, known.checks, known.read_at, start, end)
        return Verified(draft.ident, _checks(config), now, *await _verify_signatures(new, config, now))


async def _verify_digest(zone: Snapshot, config: Zone) -> None:
    if config.verify_zonemd != "off":
        from secondaryd.content.verify import zonemd

        check, apex = (
            partial(zonemd.verify, zone.origin, required=config.verify_zonemd == "required"),
            zone.at(zone.origin),
        )
        if any(record.rtype == ZONEMD for record in apex):
            await in_slices(check, zone.records)
        else:
            check(lambda: apex)


async def _verify_signatures(zone: Snapshot, config: Zone, now: float) -> tuple[float, float]:
    def check(records: Callable[[], Iterator[Record]]) -> tuple[float, float]:
        from secondaryd.content.verify import signatures

        return signatures.verify(zone.origin, records, now, config.trust_anchors)

    return await in_slices(check, zone.records) if config.verify_dnssec else _ALWAYS


async def _verify_change(old: Overlay, new: Overlay, config: Zone, now: float) -> tuple[float, float] | None:
    """None if the whole zone must be read."""
    from secondaryd.content.verify import changes

    span, pace = None, Pace()
    try:
        for span in changes.verify(new.origin, old, new, new.replaced_names(), now, config.trust_anchors):  # noqa: B007
            await pace.rest()
    except changes.NeedsWholeZone:
        return None
    return span


class Reverifier(ZoneObserver):
    """Reads a served zone whole when it has not passed its checks, and before its signatures may run out.

    It reads one zone at a time. A version that fails stays served, since there is no better one, and `status` says so.
    """

    def __init__(self, scheduler: Scheduler, store: Store) -> None:
        self._scheduler, self._store, self._lane = scheduler, store, Lane(1)
        self._jobs: dict[bytes, _Reverification] = {}

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if job := self._jobs.get(zone.origin):
            zone.verification_error = None
        if zone.retired or not is_verified(zone.config):
            if job:
                self._scheduler.cancel(self._jobs.pop(zone.origin))
        elif zone.header:
            job = self._jobs[zone.origin] = job or _Reverification(self._store, self._lane, zone)
            if job.scope or job.queue:
                self._scheduler.soon(job)
            else:
                self._scheduler.set(job, job.due())


class _Reverification(Job):
    __slots__ = ("_lane", "_store", "_zone")

    def __init__(self, store: Store, lane: Lane, zone: ZoneState) -> None:
        super().__init__()
        self._store, self._lane, self._zone = store, lane, zone

    def lane(self) -> Lane:
        return self._lane

    def due(self) -> float:
        """On the store's clock: after three quarters of the time that the signatures had left when last read."""
        if not (known := _passed(self._store, self._zone.origin, self._zone.config)):
            return self._store.now()
        span = known.valid_until - known.read_at
        wall = known.read_at + (0.75 * span if span > LAST_STRETCH else span + 1)
        return self._store.now() + max(0.0, wall - time.time())

    async def run(self) -> float | None:
        zone, store = self._zone, self._store
        if zone.time_left(store.now()) <= 0:
            return None
        if (due := self.due()) > store.now():
            return due
        try:
            await self._verify()
        except NoVersion:
            return None
        except StoreError:
            return store.now() + AFTER_STORE_ERROR
        except VerificationError as error:
            if not self.again:  # Otherwise the version or the settings have changed meanwhile.
                zone.verification_error = error.explaining("the served version fails verification")
                log.error("served zone fails verification", zone=zone.origin, error=error)
            return store.now() + AFTER_FAILURE
        zone.verification_error = None
        return self.due()

    async def _verify(self) -> None:
        origin, config, now = self._zone.origin, self._zone.config, time.time()
        before = _passed(self._store, origin, config)
        with self._store.snapshot(origin) as served:
            await _verify_digest(served, config)
            span = await _verify_signatures(served, config, now)
        result = Verified(served.header.version, _checks(config), now, *span)
        if before and result.valid_until <= before.valid_until:
            log.warning("signatures are running out", zone=origin, seconds_left=int(result.valid_until - now))
        await self._store.write(lambda txn: save_verified(txn, origin, result))
