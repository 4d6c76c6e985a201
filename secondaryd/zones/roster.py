"""Which zones we have: those in the file, those that were added, and the members of catalogs (RFC 9432).

A zone can have settings of its own and be a member too. Its own settings then decide, and the membership takes over
if they go. Nothing here needs an event loop.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from secondaryd.config.added import added_zone, as_its_own
from secondaryd.config.problems import quoted
from secondaryd.config.schema import Config, Zone
from secondaryd.errors import SecondarydError
from secondaryd.store import additions
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import ADDITIONS, MEMBERS, Addition, Membership
from secondaryd.wire.text import name_to_text

MAX_SHARED_SETTINGS = 10_000


class ZoneConfig(NamedTuple):
    """A zone's settings, and the catalog that they come from. With `is_reset`, its data is thrown away first."""

    settings: Zone
    catalog: bytes | None = None
    is_reset: bool = False


class Move(NamedTuple):
    """A change to one member. With `reset`, what we hold of the zone is thrown away first."""

    origin: bytes
    membership: Membership | None
    reset: bool = False


class Roster:
    """The zones under one configuration. `configured` has those with settings of their own, added ones included.

    An added zone is `taken_over` if the file has it too, and `unusable` if the file no longer has what it names.
    """

    def __init__(self, config: Config) -> None:
        self.config = config
        self.configured = config.zones  # Until a zone is added
        self.members: dict[bytes, Membership] = {}
        self.taken_over: list[bytes] = []
        self.unusable: dict[bytes, str] = {}
        self.produced = [origin for origin, zone in config.zones.items() if zone.is_produced]
        self._former_members: list[bytes] = []
        self._added_settings: dict[tuple[tuple[str, ...], str | None], Zone] = {}
        self._member_settings = {
            origin: replace(zone, catalog=False, file=None, seed_file=None, groups={})
            for origin, zone in config.zones.items()
            if zone.catalog
        }

    @staticmethod
    def read(config: Config, txn: Txn) -> "Roster":
        """With the added zones and the members that the store lists."""
        roster = Roster(config)
        for origin, addition in ADDITIONS.items(txn):
            roster._take_addition(origin, addition)
        for origin, membership in MEMBERS.items(txn):
            catalog = config.zones.get(membership.catalog)
            if catalog and catalog.admits(origin):
                roster.members[origin] = membership
            else:
                roster._former_members.append(origin)
        return roster

    def _take_addition(self, origin: bytes, addition: Addition) -> None:
        if origin in self.config.zones:
            self.taken_over.append(origin)
            return
        try:
            self._configure(origin, self.for_addition(addition))
        except ValueError as error:
            self.unusable[origin] = str(error)

    def _configure(self, origin: bytes, settings: Zone | None) -> None:
        if self.configured is self.config.zones:
            self.configured = dict(self.configured)
        if settings:
            self.configured[origin] = settings
        else:
            self.configured.pop(origin, None)

    def save(self, txn: Txn) -> None:
        """Forget the additions and memberships that this configuration has ended."""
        for origin in self.taken_over:
            additions.save(txn, origin, None)
        for origin in self._former_members:
            MEMBERS.delete(txn, origin)

    def require_usable(self, is_served: Callable[[bytes], bool]) -> None:
        """Raises SecondarydError rather than let a slip in the file end an added zone that is being served."""
        if broken := list(filter(is_served, self.unusable)):
            more = f" (and {len(broken) - 1:,} more)" if len(broken) > 1 else ""
            raise SecondarydError(
                f"the added zone {name_to_text(broken[0])}{more} would lose its settings: "
                f"{self.unusable[broken[0]]}. Or first run `secondaryd remove` for it"
            )

    def is_added(self, origin: bytes) -> bool:
        return origin in self.configured and origin not in self.config.zones

    def catalogs(self) -> Iterable[bytes]:
        return self._member_settings.keys()

    def members_of(self, catalog: bytes) -> Iterator[bytes]:
        return (origin for origin, membership in self.members.items() if membership.catalog == catalog)

    def memberships(self, origins: Iterable[bytes]) -> dict[bytes, Membership]:
        return {origin: self.members[origin] for origin in origins if origin in self.members}

    def all_zones(self) -> Iterator[tuple[bytes, ZoneConfig]]:
        last = None  # Most zones are like the one before, and can share its ZoneConfig.
        for origin, settings in self.configured.items():
            if last is None or last.settings is not settings:
                last = ZoneConfig(settings)
            yield origin, last
        for origin, membership in self.members.items():
            if origin not in self.configured:
                config = self.for_member(membership)
                if last is None or last.settings is not config.settings or last.catalog != config.catalog:
                    last = config
                yield origin, last

    def for_member(self, membership: Membership) -> ZoneConfig:
        """Of a member's groups, the first that the catalog's settings list picks its template."""
        catalog = membership.catalog
        groups = self.configured[catalog].groups
        for group, settings in groups.items():
            if group in membership.groups:
                return ZoneConfig(settings, catalog)
        return ZoneConfig(groups.get("*") or self._member_settings[catalog], catalog)

    def for_addition(self, addition: Addition) -> Zone:
        """Zones that were added alike share one Zone. Raises ValueError."""
        for name in addition.remotes:
            if name not in self.config.remotes:
                raise ValueError(f"unknown remote {quoted(name)}")
        known = self._added_settings
        names = addition.primaries, addition.template
        if names not in known:
            if len(known) >= MAX_SHARED_SETTINGS:
                known.clear()
            known[names] = added_zone(self.config, *names)
        return as_its_own(known[names], addition.owner, addition.key)

    def wanted_after(self, moves: list[Move]) -> dict[bytes, ZoneConfig | None]:
        """What the moves make of their zones. One that has settings of its own is not affected."""
        wanted: dict[bytes, ZoneConfig | None] = {}
        for origin, membership, reset in moves:
            if origin not in self.configured:
                config = self.for_member(membership) if membership else None
                wanted[origin] = config._replace(is_reset=True) if config and reset else config
        return wanted

    def note_moves(self, moves: list[Move]) -> None:
        for origin, membership, _ in moves:
            if membership:
                self.members[origin] = membership
            else:
                del self.members[origin]

    def note_addition(self, origin: bytes, settings: Zone | None) -> None:
        """A zone has been added with these settings, or with None, has been removed."""
        self.unusable.pop(origin, None)
        self._configure(origin, settings)


def move_for(origin: bytes, listed: Membership, held: Membership | None) -> Move | None:
    """What to do about a zone that a catalog lists. None if it belongs to another catalog that does not give it up."""
    if held and listed.catalog not in (held.catalog, held.coo):
        return None
    return Move(origin, listed, reset=held is not None and held.unique_id != listed.unique_id)
