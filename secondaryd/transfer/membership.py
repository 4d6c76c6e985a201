"""Which zones we have: those in the configuration, and the members of its catalogs (RFC 9432). No I/O."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from secondaryd.config.schema import Zone
from secondaryd.store import members
from secondaryd.store.committer import drop, enrol
from secondaryd.store.database import Txn
from secondaryd.store.members import Membership


class Move(NamedTuple):
    """A change to one member. With `reset`, what we hold of the zone is thrown away first."""

    origin: bytes
    membership: Membership | None
    reset: bool = False


class MemberSettings:
    """The settings that one catalog gives its members."""

    def __init__(self, catalog: Zone) -> None:
        self._groups = catalog.groups
        self._default = replace(catalog, catalog=False, file=None, groups={})

    def for_groups(self, groups: tuple[str, ...]) -> Zone:
        """Of a member's groups, the first that the catalog's settings list picks its template."""
        return next((config for group, config in self._groups.items() if group in groups), self._default)


def reconcile(txn: Txn, configured: Mapping[bytes, Zone], now: float) -> dict[bytes, Membership]:
    """Make the store's list of zones fit the configuration, and return the members that remain."""
    kept = {}
    for origin, membership in members.stored(txn).items():
        catalog = configured.get(membership.catalog)
        if catalog and catalog.catalog and origin not in configured:
            kept[origin] = membership
        else:
            members.save(txn, origin, None)
    drop(txn, [origin for origin, _ in txn.zones.items() if origin not in configured and origin not in kept])
    enrol(txn, {origin: config.file is not None for origin, config in configured.items()}, now)
    return kept


def move_for(origin: bytes, listed: Membership, held: Membership | None) -> Move | None:
    """What to do about a zone that a catalog lists. None if it belongs to another catalog that does not give it up."""
    if held and listed.catalog not in (held.catalog, held.coo):
        return None
    return Move(origin, listed, reset=held is not None and held.unique_id != listed.unique_id)


def apply_moves(txn: Txn, moves: list[Move], now: float) -> None:
    drop(txn, [move.origin for move in moves if move.reset or not move.membership])
    enrol(txn, {move.origin: False for move in moves if move.membership}, now)
    for move in moves:
        members.save(txn, move.origin, move.membership)
