"""The jobs that keep zones current: one for each zone, and that zone's only writer."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

import trio

from secondaryd import log
from secondaryd.config.schema import Remote
from secondaryd.errors import SecondarydError
from secondaryd.store.errors import StoreError
from secondaryd.transfer.loading import load_file
from secondaryd.transfer.publisher import Publisher
from secondaryd.transfer.refresh import timers
from secondaryd.transfer.refresh.attempt import Attempt
from secondaryd.transfer.refresh.consultation import Deferred
from secondaryd.transfer.refresh.upstream import Primaries
from secondaryd.transfer.schedule import Job, Lane, Scheduler
from secondaryd.transfer.slots import Slots
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.serial import is_newer

CHECKS_AT_ONCE = 64
COMMITS_AT_ONCE = 176  # Zones that have been received or read, and wait to share a commit
FILES_AT_ONCE = 8
_NOBODY: frozenset[str] = frozenset()


@dataclass
class Workshop:
    """What all keepers share. Zones with the same primaries share a lane for checks and one for transfers."""

    scheduler: Scheduler
    publisher: Publisher
    upstreams: Primaries
    chance: random.Random = field(default_factory=random.Random)
    files: Lane = field(default_factory=lambda: Lane(FILES_AT_ONCE + COMMITS_AT_ONCE))
    readers: Slots = field(default_factory=lambda: Slots(FILES_AT_ONCE))
    lanes: dict[tuple[Remote, ...], tuple[Lane, Lane]] = field(default_factory=dict)

    def lanes_for(self, primaries: tuple[Remote, ...]) -> tuple[Lane, Lane]:
        if (lanes := self.lanes.get(primaries)) is None:
            transfers = self.upstreams.limits.transfers_in_per_primary + COMMITS_AT_ONCE
            lanes = self.lanes[primaries] = Lane(CHECKS_AT_ONCE + transfers), Lane(transfers)
        return lanes


class Refresh(Job):
    """Follows a secondary zone's primaries, or reads a primary zone's file."""

    __slots__ = (
        "_attempt",
        "_deferred",
        "_expired",
        "_failures",
        "_full",
        "_notifiers",
        "_progress",
        "_requests",
        "_served",
        "_shop",
        "zone",
    )

    def __init__(self, shop: Workshop, zone: ZoneState) -> None:
        super().__init__()
        self._shop, self.zone = shop, zone
        self._failures = self._requests = self._served = 0
        self._full = self._deferred = self._expired = False
        self._notifiers = _NOBODY
        self._attempt: Attempt | None = None
        self._progress = trio.lowlevel.ParkingLot()

    def request(self, *, full: bool = False, notifier: str | None = None) -> None:
        """Look for news now. With `full`, take the whole zone afresh, whatever its serial."""
        self._requests += 1
        self._full = self._full or full
        if notifier and len(self._notifiers) < len(self.zone.config.primaries):
            self._notifiers |= {notifier}
        if self._attempt:
            self._attempt.hurry()
        self._shop.scheduler.soon(self, urgent=True)

    def start_over(self) -> None:
        """The zone has a new source: give up on the old one."""
        self._shop.scheduler.cancel(self)
        self._failures, self._deferred = 0, False
        self._requests += 1
        self.zone.contacts.clear()
        self._shop.scheduler.soon(self)

    async def settled(self) -> None:
        """Wait until what has been requested so far is done."""
        wanted = self._requests
        while self._served < wanted and not self.zone.retired:
            await self._progress.park()

    def retire(self) -> None:
        self.zone.retired = True
        self._shop.scheduler.cancel(self)
        self._progress.unpark_all()

    def lane(self) -> Lane:
        if self.zone.config.file:
            return self._shop.files
        return self._shop.lanes_for(self.zone.config.primaries)[self._surely_transfers()]

    def _surely_transfers(self) -> bool:
        """A zone that keeps failing goes back among the checks, where it takes no place until a primary answers."""
        return self._deferred or (self.zone.header is None and not self._failures)

    async def run(self) -> float | None:
        if self._failures > 1 and self._notifiers:  # A storm of NOTIFY must not become one of failing transfers.
            await trio.sleep(timers.FIRST_RETRY)
            self.again = False
        requests = self._requests
        try:
            return await (self._load() if self.zone.config.file else self._refresh())
        except Exception:
            self.zone.error = "internal error; see the log"
            raise
        finally:
            self._attempt = self.zone.progress = None
            if not self._deferred:
                self._served = requests
            self._progress.unpark_all()

    async def _load(self) -> float | None:
        zone, full, self._full = self.zone, self._full, False
        try:
            zone.file_was_new = await load_file(zone, self._shop.publisher, self._shop.readers, any_serial=full)
        except SecondarydError as error:
            zone.error = str(error)
            log.error("zone file not loaded", zone=zone.origin, error=error)
            return self._shop.upstreams.now() + timers.RETRY_WITHOUT_SOA if isinstance(error, StoreError) else None
        zone.error = None
        return None

    async def _refresh(self) -> float:
        zone, shop, has_turn, lane = self.zone, self._shop, self._surely_transfers(), self.lane()
        self._note_expiry()
        notifiers, self._notifiers = self._notifiers, _NOBODY
        attempt = Attempt(zone, shop.publisher, lambda: self._transfer_turn(has_turn), full=self._full)
        self._attempt, self._full = attempt, False
        await attempt.run([shop.upstreams[one] for one in zone.config.primaries], notifiers, lambda: bool(lane.waiting))
        findings = attempt.findings
        self._deferred = findings.deferred
        if findings.deferred:
            self._full, self._notifiers = self._full or findings.full, self._notifiers | notifiers
            return shop.upstreams.now()
        zone.error = findings.error
        self._failures = self._failures + 1 if zone.error else 0
        if (
            zone.announced is not None
            and zone.header
            and not (zone.error and is_newer(zone.announced, zone.header.serial))
        ):
            zone.announced = None
        self._note_expiry()
        return shop.upstreams.now() + self._pause()

    @contextmanager
    def _transfer_turn(self, has_turn: bool) -> Iterator[None]:
        lane = self._shop.lanes_for(self.zone.config.primaries)[1]
        if has_turn:
            yield
        elif lane.running < lane.width:
            with self._shop.scheduler.place_in(lane):
                yield
        else:
            raise Deferred

    def _pause(self) -> float:
        config, soa = self.zone.config, self.zone.header and self.zone.header.soa
        if self._failures or not soa:
            longest = min(soa.retry if soa else timers.RETRY_WITHOUT_SOA, config.max_retry)
            interval = max(config.min_retry, timers.backed_off(max(1, self._failures), longest))
        else:
            interval = max(config.min_refresh, min(soa.refresh, config.max_refresh))
        time_left = self.zone.time_left(self._shop.upstreams.now())
        return timers.wait(interval, time_left, soa.expire if soa else 0, self._shop.chance.random())

    def _note_expiry(self) -> None:
        expired = self.zone.header is not None and self.zone.time_left(self._shop.upstreams.now()) <= 0
        if expired and not self._expired:
            log.error("zone expired", zone=self.zone.origin, error=self.zone.error)
            self._failures = min(self._failures, 1)
        elif self._expired and not expired:
            log.info("zone served again", zone=self.zone.origin)
        self._expired = expired
