"""Which zones we have: those in the configuration, and the members of its catalogs (RFC 9432). No I/O.

A zone can be both. The configuration then decides, and the membership takes over if its table goes.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, replace
from typing import NamedTuple

from secondaryd.config.schema import Zone
from secondaryd.store import access, members, zone_list
from secondaryd.store.database import Txn
from secondaryd.store.header import is_primary
from secondaryd.store.members import Membership

# A change to any other setting calls off the transfer or the reading that is under way.
_NOT_USED_BY_WORK = (
    "template", "notify", "allow_transfer", "allow_notify", "transfer_tls_only", "wait_for", "wait_limit",
    "expire_signing_key", "groups", "max_members", "min_refresh", "max_refresh", "min_retry", "max_retry",
    "notify_ns", "allow_query", "forward_updates", "allow_members", "min_expire",
)  # fmt: skip


class Move(NamedTuple):
    """A change to one member. With `reset`, what we hold of the zone is thrown away first."""

    origin: bytes
    membership: Membership | None
    reset: bool = False


class Reconciled(NamedTuple):
    """The memberships that remain after a change of configuration, and the zones that went or came back."""

    members: dict[bytes, Membership]
    removed: list[bytes]
    returned: list[bytes]


class ZoneSettings:
    """The settings of every zone under one configuration."""

    def __init__(self, configured: Mapping[bytes, Zone], memberships: dict[bytes, Membership]) -> None:
        self.configured, self.members = dict(configured), memberships
        self._for_members = {
            origin: replace(zone, catalog=False, file=None, seed_file=None, groups={})
            for origin, zone in configured.items()
            if zone.catalog
        }
        self._compared: dict[tuple[int, int], tuple[Zone, Zone, set[str]]] = {}

    def origins(self) -> Iterator[bytes]:
        yield from self.configured
        yield from (origin for origin in self.members if origin not in self.configured)

    def catalogs(self) -> Iterable[bytes]:
        return self._for_members.keys()

    def members_of(self, catalog: bytes) -> Iterator[bytes]:
        return (origin for origin, membership in self.members.items() if membership.catalog == catalog)

    def memberships(self, origins: Iterable[bytes]) -> dict[bytes, Membership]:
        return {origin: self.members[origin] for origin in origins if origin in self.members}

    def of(self, origin: bytes) -> tuple[Zone, bytes | None]:
        """A zone's settings, and the catalog that they come from."""
        if config := self.configured.get(origin):
            return config, None
        membership = self.members[origin]
        return self.for_member(membership), membership.catalog

    def without_own(self, origin: bytes) -> Zone | None:
        """The settings that a zone would have from a catalog alone."""
        membership = self.members.get(origin)
        return self.for_member(membership) if membership else None

    def record(self, moves: list[Move]) -> None:
        for origin, membership, _ in moves:
            if membership:
                self.members[origin] = membership
            else:
                del self.members[origin]

    def leaves_work_alone(self, origin: bytes, before: Zone) -> bool:
        """Whether a zone stays, and what is being done for it is as right under these settings as under `before`."""
        if config := self.configured.get(origin):
            return self._differences(before, config).issubset(_NOT_USED_BY_WORK)
        membership = self.members.get(origin)
        catalog = self.configured.get(membership.catalog) if membership else None
        return bool(membership and catalog and catalog.admits(origin) and self.is_same_work(before, membership))

    def is_same_work(self, before: Zone, membership: Membership) -> bool:
        return self._differences(before, self.for_member(membership)).issubset(_NOT_USED_BY_WORK)

    def are_equal(self, one: Zone, other: Zone) -> bool:
        return not self._differences(other, one)

    def for_member(self, membership: Membership) -> Zone:
        """Of a member's groups, the first that the catalog's settings list picks its template."""
        for group, config in self.configured[membership.catalog].groups.items():
            if group in membership.groups:
                return config
        return self.configured[membership.catalog].groups.get("*") or self._for_members[membership.catalog]

    def _differences(self, before: Zone, after: Zone) -> set[str]:
        """Zones with the same settings share one Zone, so each pair is compared once. Keeping it keeps its id."""
        if (known := self._compared.get((id(before), id(after)))) is None:
            names = {one.name for one in fields(Zone) if getattr(before, one.name) != getattr(after, one.name)}
            known = self._compared[id(before), id(after)] = before, after, names
        return known[2]


def reconcile(txn: Txn, configured: Mapping[bytes, Zone], now: float) -> Reconciled:
    """Make the store's list of zones fit the configuration."""
    kept = {}
    for origin, membership in members.stored(txn).items():
        catalog = configured.get(membership.catalog)
        if catalog and catalog.admits(origin):
            kept[origin] = membership
        else:
            members.save(txn, origin, None)
    removed, left_to_catalog = [], []
    for origin, stored in txn.zones.items():
        if origin not in configured:
            if origin not in kept:
                removed.append(origin)
            elif is_primary(stored):
                left_to_catalog.append(origin)
    zone_list.remove(txn, removed, now)
    roles = {origin: config.file is not None for origin, config in configured.items()}
    returned = zone_list.enrol(txn, roles | dict.fromkeys(left_to_catalog, False), now)
    settings = ZoneSettings(configured, kept)
    access.replace_all(txn, ((origin, settings.of(origin)[0].allow_query) for origin in settings.origins()))
    return Reconciled(kept, removed, returned)


def apply_one(origin: bytes, config: Zone | None, now: float, txn: Txn) -> None:
    """Store that a secondary zone is served with these settings, or with None that it is not served."""
    if config:
        zone_list.enrol(txn, {origin: False}, now)
    else:
        zone_list.remove(txn, [origin], now)
    access.save(txn, [(origin, config.allow_query if config else None)])


def move_for(origin: bytes, listed: Membership, held: Membership | None) -> Move | None:
    """What to do about a zone that a catalog lists. None if it belongs to another catalog that does not give it up."""
    if held and listed.catalog not in (held.catalog, held.coo):
        return None
    return Move(origin, listed, reset=held is not None and held.unique_id != listed.unique_id)


def apply_moves(moves: list[Move], settings: ZoneSettings, now: float, txn: Txn) -> list[bytes]:
    """Returns the zones that are served again from what was kept of them."""
    effective = [move for move in moves if move.origin not in settings.configured]
    access.save(txn, ((origin, to and settings.for_member(to).allow_query) for origin, to, _ in effective))
    zone_list.remove(txn, [move.origin for move in effective if not move.membership], now)
    for move in effective:
        if move.reset:
            zone_list.reset(txn, move.origin)
    returned = zone_list.enrol(txn, {move.origin: False for move in effective if move.membership}, now)
    for move in moves:
        members.save(txn, move.origin, move.membership)
    return returned
