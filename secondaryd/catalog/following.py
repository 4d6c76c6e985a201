"""Follows catalog zones (RFC 9432): each new version adds, changes and drops member zones."""

from functools import partial
from operator import attrgetter

from secondaryd import log
from secondaryd.catalog.listing import changed_listing, listing
from secondaryd.errors import SecondarydError
from secondaryd.runtime.pace import Pace, in_slices
from secondaryd.runtime.schedule import AFTER_STORE_ERROR, Job, Lane, Scheduler
from secondaryd.store.checking import checked_rows
from secondaryd.store.errors import DamagedZone, NoVersion, StoreError
from secondaryd.store.header import Header
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.store import Store
from secondaryd.store.tables import MEMBERS, Membership
from secondaryd.zones.events import Published, Revived, ZoneEvent, ZoneObserver
from secondaryd.zones.relisting import Relisting
from secondaryd.zones.roster import Move, move_for
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable

AT_ONCE = 4
MOVES_PER_COMMIT = 200


_NOT_APPLIED = "catalog not applied"


class Catalogs(ZoneObserver):
    """Keeps the members of every catalog in step with its served version."""

    def __init__(self, zones: ZoneTable, scheduler: Scheduler) -> None:
        self._zones = zones
        self._store = zones.store
        self._scheduler = scheduler
        self.lane = Lane(AT_ONCE)
        self._reviews: dict[bytes, _Review] = {}

    def after_commit(self, zone: ZoneState, event: ZoneEvent) -> None:
        if zone.config.catalog:
            if isinstance(event, Published | Revived):
                self.review_change(zone.origin)
        elif zone.problem and zone.problem.kind == _NOT_APPLIED:
            zone.problem = None

    def review_all(self) -> None:
        origins = list(self._zones.roster.catalogs())
        self._reviews = {origin: self._reviews[origin] for origin in origins if origin in self._reviews}
        for origin in origins:
            self.review(origin)

    def review(self, origin: bytes) -> None:
        """Go through all its members, since what they are compared with may have changed."""
        self.review_change(origin)
        self._reviews[origin].applied = None

    def review_change(self, origin: bytes) -> None:
        """It has a new version."""
        if origin not in self._reviews:
            self._reviews[origin] = _Review(self, self._zones, self._store, origin)
        self._scheduler.soon(self._reviews[origin])

    def review_waiting(self, but: bytes) -> None:
        """A member that one catalog has given up may be what another is waiting for."""
        for origin, review in self._reviews.items():
            if review.clashes and origin != but:
                self.review(origin)

    def has_read(self, origin: bytes) -> bool:
        """Whether its members are known: from a version that has been applied, or from before the start."""
        review = self._reviews.get(origin)
        if review and (review.is_sound or review.scope or review.queue):
            return review.is_sound
        return any(self._zones.roster.members_of(origin))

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
    """Brings one catalog's members into line with its served version. A broken or expired one changes nothing.

    While the version that was last `applied` is known, only the members that have changed since are looked at.
    """

    __slots__ = (
        "_catalogs",
        "_count",
        "_origin",
        "_store",
        "_zones",
        "applied",
        "clashes",
        "ignored",
        "is_awaited",
        "is_sound",
    )

    def __init__(self, catalogs: Catalogs, zones: ZoneTable, store: Store, origin: bytes) -> None:
        super().__init__()
        self._catalogs, self._zones, self._store, self._origin = catalogs, zones, store, origin
        self.applied: Header | None = None
        self.ignored: set[bytes] = set()  # Listed, but not ours to serve
        self.clashes = self._count = 0
        self.is_sound = self.is_awaited = False

    def lane(self) -> Lane:
        return self._catalogs.lane

    async def run(self) -> float | None:
        store, zone = self._store, self._zones.served.get(self._origin)
        if zone is None or zone.time_left(store.now()) <= 0:
            return None
        try:
            if not await self._apply_change(zone):
                await self._apply_whole(zone)
        except NoVersion:
            return None  # A reload is removing it.
        except SecondarydError as error:
            self.is_sound, self.applied = False, None
            zone.problem = error.explaining(_NOT_APPLIED)
            if isinstance(error, DamagedZone):
                self._zones.note_damage(zone, error)
            log.error("catalog not applied", zone=zone.origin, error=error)
            return store.now() + AFTER_STORE_ERROR if isinstance(error, StoreError) else None
        zone.problem = None
        return None

    async def _apply_whole(self, zone: ZoneState) -> None:
        with self._store.snapshot(zone.origin) as snapshot:
            self.applied = snapshot.header  # It is taken back if another review is asked for meanwhile.
            pace = Pace()
            for _ in checked_rows(snapshot):  # A flipped bit must not drop a member.
                await pace.rest()
            listed = await in_slices(partial(listing, zone.origin, zone.config.max_members), snapshot.records)
        async with self._zones.changing:
            if not zone.retired and zone.config.catalog:
                gone = [name for name in self._zones.roster.members_of(zone.origin) if name not in listed]
                self.ignored, self.clashes, self._count = set(), 0, len(listed)
                await self._apply(listed, gone)

    async def _apply_change(self, zone: ZoneState) -> bool:
        """Returns False, having done nothing, if only the whole catalog can show what is right."""
        async with self._zones.changing:
            if zone.retired or not zone.config.catalog or self.applied is None:
                return False
            with self._store.snapshot(zone.origin) as snapshot:
                change = changed_listing(self._store.database, snapshot, self.applied, zone.config.max_members)
            if change is None:
                return False
            held = self._zones.roster.memberships((*change.listed, *change.unlisted))
            is_listed_elsewhere = not self.ignored.isdisjoint([*change.listed, *change.unlisted]) or any(
                one.catalog != zone.origin or one.unique_id not in change.unique_ids for one in held.values()
            )
            count = self._count + len(change.listed) - len(held)
            if is_listed_elsewhere or count > zone.config.max_members:
                return False
            self.applied, self._count = snapshot.header, count
            await self._apply(change.listed, [name for name in change.unlisted if name in held])
        return True

    async def _apply(self, listed: dict[bytes, Membership], gone: list[bytes]) -> None:
        moves, pace = [Move(origin, None) for origin in gone], Pace()
        for origin, membership in listed.items():
            if move := self._move(origin, membership):
                moves.append(move)
            await pace.rest()
        moves.sort(key=attrgetter("origin"))  # In the store's order, zones that share a commit share its pages.
        for start in range(0, len(moves), MOVES_PER_COMMIT):
            await self._commit(moves[start : start + MOVES_PER_COMMIT])
            await pace.rest()
        if moves:
            log.info("catalog applied", zone=self._origin, members=self._count - len(self.ignored), changed=len(moves))
        self.is_sound = True
        if moves or self.is_awaited:
            self.is_awaited = False
            self._catalogs.review_waiting(but=self._origin)

    async def _commit(self, moves: list[Move]) -> None:
        def save(txn: Txn) -> None:
            for move in moves:
                MEMBERS.put(txn, move.origin, move.membership)

        roster = self._zones.roster
        change = Relisting(roster.wanted_after(moves), "its catalog no longer lists it", save)
        await self._zones.apply(change, partial(roster.note_moves, moves))

    def _move(self, origin: bytes, membership: Membership) -> Move | None:
        roster = self._zones.roster
        if not roster.configured[self._origin].admits(origin):
            self.ignored.add(origin)
            log.warning("member ignored: it is not in allow_members", zone=origin, catalog=self._origin)
            return None
        held = roster.members.get(origin)
        move = move_for(origin, membership, held)
        if move and held and held.catalog != self._origin and not self._catalogs.may_give_up(held.catalog):
            move = None
        if move is None or origin in roster.configured:
            self.ignored.add(origin)
            self.clashes += 1
            log.warning("member ignored: we already have the zone", zone=origin, catalog=self._origin)
        elif held and held.catalog != self._origin:
            self._catalogs.review(held.catalog)  # It still lists the member, which it no longer has.
        return move if membership != held else None
