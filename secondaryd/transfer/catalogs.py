"""Follows catalog zones (RFC 9432): each new version adds, changes and drops member zones."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

import trio

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.pace import Pace, in_slices
from secondaryd.store.errors import StoreError
from secondaryd.store.members import Membership
from secondaryd.store.store import Store
from secondaryd.transfer.membership import Move, ZoneSettings, move_for
from secondaryd.transfer.schedule import Job, Lane, Scheduler
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.record import Record

AT_ONCE = 4
MOVES_PER_COMMIT = 200
AFTER_STORE_ERROR = 10.0


class ZoneSet(Protocol):
    """The set of zones, as catalogs see it."""

    served: dict[bytes, ZoneState]
    settings: ZoneSettings
    changing: trio.Lock

    async def move_members(self, moves: list[Move]) -> None: ...


class Catalogs:
    def __init__(self, zones: ZoneSet, store: Store, scheduler: Scheduler) -> None:
        self._zones, self._store, self._scheduler = zones, store, scheduler
        self.lane = Lane(AT_ONCE)
        self._reviews: dict[bytes, _Review] = {}

    def review_all(self) -> None:
        origins = [origin for origin, config in self._zones.settings.configured.items() if config.catalog]
        self._reviews = {origin: self._reviews[origin] for origin in origins if origin in self._reviews}
        for origin in origins:
            self.review(origin)

    def review(self, origin: bytes) -> None:
        if origin not in self._reviews:
            self._reviews[origin] = _Review(self, self._zones, self._store, origin)
        self._scheduler.soon(self._reviews[origin])

    def review_waiting(self, but: bytes) -> None:
        """A member that one catalog has given up may be what another is waiting for."""
        for origin, review in self._reviews.items():
            if review.clashes and origin != but:
                self.review(origin)

    def may_give_up(self, origin: bytes) -> bool:
        """Whether a catalog's `coo` counts now. If not, those that are waiting are reviewed again once it does."""
        review = self._reviews.get(origin)
        if review is None:
            return False
        if review.is_sound and self._zones.served[origin].time_left(self._store.now()) > 0:
            return True
        review.is_awaited = True
        return False


class _Review(Job):
    """Brings one catalog's members into line with its served version. A broken or expired one changes nothing."""

    __slots__ = ("_catalogs", "_origin", "_store", "_zones", "clashes", "is_awaited", "is_sound")

    def __init__(self, catalogs: Catalogs, zones: ZoneSet, store: Store, origin: bytes) -> None:
        super().__init__()
        self._catalogs, self._zones, self._store, self._origin = catalogs, zones, store, origin
        self.clashes = 0
        self.is_sound = self.is_awaited = False

    def lane(self) -> Lane:
        return self._catalogs.lane

    async def run(self) -> float | None:
        store, zone = self._store, self._zones.served.get(self._origin)
        if zone is None or zone.time_left(store.now()) <= 0:
            return None
        try:
            with store.snapshot(zone.origin) as snapshot:
                listed = await in_slices(partial(_listed, zone), snapshot.records)
            async with self._zones.changing:
                if not zone.retired and zone.config.catalog:
                    await self._apply(listed)
        except LookupError:
            return None  # A reload is removing it.
        except SecondarydError as error:
            self.is_sound = False
            zone.problem = f"catalog not applied: {error}"
            log.error("catalog not applied", zone=zone.origin, error=error)
            return store.now() + AFTER_STORE_ERROR if isinstance(error, StoreError) else None
        zone.problem = None
        return None

    async def _apply(self, listed: dict[bytes, Membership]) -> None:
        pace = Pace()
        moves = await self._moves(listed, pace)
        for start in range(0, len(moves), MOVES_PER_COMMIT):
            await self._zones.move_members(moves[start : start + MOVES_PER_COMMIT])
            await pace.rest()
        if moves:
            log.info("catalog applied", zone=self._origin, members=len(listed) - self.clashes, changed=len(moves))
        self.is_sound = True
        if moves or self.is_awaited:
            self.is_awaited = False
            self._catalogs.review_waiting(but=self._origin)

    async def _moves(self, listed: dict[bytes, Membership], pace: Pace) -> list[Move]:
        settings = self._zones.settings
        ours = [origin for origin, held in settings.members.items() if held.catalog == self._origin]
        moves, self.clashes = [Move(origin, None) for origin in ours if origin not in listed], 0
        for origin, membership in listed.items():
            if not settings.configured[self._origin].admits(origin):
                log.warning("member ignored: it is not in allow_members", zone=origin, catalog=self._origin)
                await pace.rest()
                continue
            held = settings.members.get(origin)
            move = move_for(origin, membership, held)
            if move and held and held.catalog != self._origin and not self._catalogs.may_give_up(held.catalog):
                move = None
            if move is None or origin in settings.configured:
                self.clashes += 1
                log.warning("member ignored: we already have the zone", zone=origin, catalog=self._origin)
            if move and membership != held:
                moves.append(move)
            await pace.rest()
        return moves


def _listed(zone: ZoneState, records: Callable[[], Iterator[Record]]) -> dict[bytes, Membership]:
    from secondaryd.zone.catalog import members

    found = members(zone.origin, records(), zone.config.max_members)
    return {origin: Membership(zone.origin, one.unique_id, tuple(one.groups), one.coo) for origin, one in found.items()}
