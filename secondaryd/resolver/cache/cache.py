"""The cache: what may go in, how long it stays, and what an EXPIRE message takes out."""

from collections.abc import Callable
from typing import Protocol

from secondaryd.resolver.cache.entry import NO_NAME, PARENT, PROOF, SECURE, WILDCARD, Entry
from secondaryd.resolver.cache.failures import Failures
from secondaryd.resolver.cache.markers import Markers, Verdict, Version
from secondaryd.resolver.cache.rings import Ring, Rings
from secondaryd.resolver.cache.table import EntryTable
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import ANY, CNAME, DNSKEY, DS, NS, RRSIG, SOA
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ancestors, is_within
from secondaryd.wire.record import Soa

PROVISIONAL_TTL = 3.0
MAX_DENIED_TYPES = 8  # Remembered with one NXDOMAIN that may not hold for every type.
MARKER_TIME = 60.0  # A marker must outlast any fetch, and any failure, that it overtakes.
_FRESH, _OVERTAKEN = Verdict.FRESH, Verdict.OVERTAKEN  # An enum's members are slow to reach through their class.


class Dependents(Protocol):
    """Whoever keeps things that are made from entries."""

    def drop(self, source: Entry, /) -> None:
        """That entry went, or lost its validation."""

    def clear(self) -> None:
        """More went than can be named now, so nothing made earlier can be relied on."""


class RecordCache:
    """Names are in lower case, except that `expire` and `serial` take any."""

    def __init__(self, settings: Settings, now: Callable[[], float], dependents: Dependents | None = None) -> None:
        self.now = now
        self._dependents = dependents
        self._table = EntryTable(settings.cache_size, self._dropped)
        self.markers = Markers(now, MARKER_TIME)
        self.failures = Failures(now, self.markers)
        self.rings = Rings(self._table)
        self.reconfigure(settings)

    def __len__(self) -> int:
        return len(self._table)

    @property
    def size(self) -> int:
        """An estimate of the bytes in use."""
        return self._table.size

    @property
    def evictions(self) -> int:
        return self._table.evictions

    @property
    def epoch(self) -> int:
        return self.markers.epoch

    def reconfigure(self, settings: Settings) -> None:
        self._stale_time = settings.serve_stale
        self._table.limit = settings.cache_size
        self.failures.clear()

    def get(self, name: bytes, slot: int) -> Entry | None:
        entry = self._table.get(name, slot)
        if entry is None or entry.expires <= self.now():
            return None
        entry.used = True
        return entry

    def get_stale(self, name: bytes, slot: int) -> Entry | None:
        """Like `get`, but also what may be served past its TTL (RFC 8767)."""
        entry = self._table.get(name, slot)
        if entry is None or not entry.is_trusted:
            return None
        return entry if self.now() < entry.expires + (0 if entry.provisional else self._stale_time) else None

    def may_serve(self, entry: Entry) -> bool:
        """Whether one of its entries can still answer, if only as a stale one. It does not count as used."""
        return entry.expires > self.now() or self.get_stale(entry.name, entry.slot) is entry

    def rings_above(self, name: bytes) -> list[Ring]:
        return self.rings.above(name) if self.rings.by_zone else []

    def holds(self, entry: Entry) -> bool:
        return entry.alive and self.get(entry.name, entry.slot) is entry

    def listing(self, name: bytes, subtree: bool, cursor: bytes, limit: int) -> list[tuple[bytes, Entry | None]]:
        return self._table.listing(name, subtree, cursor, limit)

    def serial(self, zone: bytes) -> int | None:
        """The serial of the zone's cached SOA record."""
        entry = self.get(zone.lower(), SOA)
        return Soa.from_rdata(entry.rrset.rdatas[0]).serial if entry and entry.rrset and entry.is_trusted else None

    def awaits_change(self, zone: bytes, name: bytes) -> bool:
        """Whether a recent EXPIRE message may concern what a zone's servers say about a name."""
        return self.markers.active and self.markers.concern(zone, name)

    def judge(self, entry: Entry, began: int, shown: Version | None = None) -> Verdict:
        """What the markers say of an entry that was asked for in the epoch `began`."""
        if not self.markers.active:
            return _FRESH
        if entry.slot == NO_NAME:
            return self.markers.judge_subtree(entry.name, began, shown)
        return self.markers.judge(entry.name, entry.rtype, began, shown, denial=entry.rrset is None)

    def offer(self, entry: Entry, began: int, shown: Version | None = None, renewing: bool = False) -> Entry:
        """Store a fetched entry for as long as the markers allow, which may be not at all, and give the one to use.

        One that we already have stays, so that what was made from it does too. When `renewing`, it stays until
        `renew` is called with the new one.
        """
        held = self.get(entry.name, entry.slot)
        if held and not renewing and held.is_trusted and not held.provisional and _has_same_data(held, entry):
            held.given_for = tuple({*held.given_for, *entry.given_for})
            return held
        if held and held.given_for and entry.given_for and entry.slot == NO_NAME:
            entry.given_for = tuple({*held.given_for[:MAX_DENIED_TYPES], *entry.given_for})
        verdict = self.judge(entry, began, shown)
        if verdict is not _FRESH:
            entry.provisional = True
            entry.expires = min(entry.expires, self.now() + (0 if verdict is _OVERTAKEN else PROVISIONAL_TTL))
        elif entry.proof:
            entry.zone_is_current = self.markers.judge_subtree(entry.zone, began, shown) is _FRESH
        if verdict is not _OVERTAKEN and not (held and (renewing or held.security is SECURE)):
            self.put(entry)
        return entry

    def renew(self, entry: Entry, began: int) -> bool:
        """Store an entry that has been offered, unless an EXPIRE message casts any doubt on it."""
        if not entry.alive and not entry.provisional and self.judge(entry, began) is not _OVERTAKEN:
            self.put(entry)
        return entry.alive

    def put(self, entry: Entry, cold: bool = False) -> None:
        """Store an entry that the markers have passed. Even with no TTL, it replaces what it contradicts."""
        entry.epoch = self.markers.epoch
        if entry.slot == NO_NAME or (entry.slot == CNAME and entry.rrset):
            for old in self._table.at(entry.name):
                if old.expires <= self.now() and _speaks_for(entry, old.rtype):
                    self._table.remove(old)
        elif entry.slot < NO_NAME and (alias := self._table.get(entry.name, CNAME)) and alias.expires <= self.now():
            self._table.remove(alias)
        if entry.slot < NO_NAME:
            self._table.discard(entry.name, NO_NAME)
        if entry.expires > self.now():
            self._table.put(entry, cold)
        else:
            self._table.discard(entry.name, entry.slot)

    def adopt(self, entry: Entry) -> None:
        """Store an entry from another process's cache, which may be stale. It replaces nothing else."""
        entry.epoch = self.markers.epoch
        self._table.put(entry)

    def remove(self, entry: Entry) -> None:
        self._table.remove(entry)

    def discard(self, name: bytes, slot: int) -> None:
        self._table.discard(name, slot)

    def expire(
        self, name: bytes, rtype: int, scope: Scope = Scope.RRSET, zone: bytes | None = None, serial: int | None = None
    ) -> None:
        """Delete an RRset with all that denies it or was made from it, and leave a marker.

        `zone` and `serial` are from the SOA record that came with the message, if one did.
        """
        name, scope = name.lower(), Scope(scope)
        zone = zone.lower() if zone and is_within(name, zone) else None
        self.markers.add(name, rtype, scope, zone, serial)
        for ring in self.rings.above(name):
            if zone is None or zone == name or len(ring.zone) >= len(zone):
                ring.expire(name, rtype, scope, self.markers.epoch)
        for above in ancestors(name):
            self._table.discard(above, NO_NAME)
            if above != name:
                self._drop_wildcard(b"\1*" + above, rtype, scope)
        if scope is Scope.SUBTREE:
            self._sweep(name, drop=True)
            return
        doomed = [entry for entry in self._table.at(name) if scope is Scope.NAME or _depends(entry, rtype)]
        for entry in doomed:
            self._table.remove(entry)
        if rtype in (DS, DNSKEY) or (scope is Scope.NAME and any(map(_marks_zone, doomed))):
            self.revalidate(name)

    def revalidate(self, name: bytes) -> None:
        """Keep the data at and below a name, but validate it again before its next use."""
        self.markers.interrupt(name)
        self._sweep(name, drop=False)

    def forget(self, name: bytes) -> None:
        """Drop everything at and below a name, for a reason other than a change to its zone."""
        self.markers.interrupt(name)
        self._sweep(name, drop=True)

    def drop_dependents(self) -> None:
        if self._dependents is not None:
            self._dependents.clear()

    def tidy(self) -> bool:
        """Do a slice of upkeep, and say whether more is waiting."""
        self.markers.prune()
        return self._table.tidy()

    def _drop_wildcard(self, wildcard: bytes, rtype: int, scope: Scope) -> None:
        """The wildcard may be what changed, as no message can name one. Its answers under other names stay."""
        for entry in self._table.at(wildcard) if scope else filter(None, [self._table.get(wildcard, WILDCARD + rtype)]):
            if entry.slot >= WILDCARD:
                self._table.remove(entry)

    def _sweep(self, name: bytes, *, drop: bool) -> None:
        if not self._table.sweep(name, self.markers.epoch, drop=drop):
            self.drop_dependents()

    def _dropped(self, entry: Entry) -> None:
        if entry.slot >= PROOF:
            self.rings.forget(entry)
        elif self._dependents is not None:
            self._dependents.drop(entry)


def _has_same_data(one: Entry, other: Entry) -> bool:
    """Referrals are always renewed, since their glue and its NS records must run out together."""
    if one.slot >= PARENT or one.rrset is None or other.rrset is None:
        return False
    return set(one.rrset.rdatas) == set(other.rrset.rdatas) and one.expires <= other.expires


def _speaks_for(entry: Entry, rtype: int) -> bool:
    """Whether an alias or an NXDOMAIN rules out data of a type."""
    return entry.slot != NO_NAME or not entry.given_for or rtype in entry.given_for


def _marks_zone(entry: Entry) -> bool:
    """Whether a zone begins at the entry's name, so that "every type" there includes DS and DNSKEY."""
    return entry.delegates or (entry.rrset is not None and entry.rtype in (NS, DS, DNSKEY))


def _depends(entry: Entry, rtype: int) -> bool:
    """Whether an entry is, holds or denies the RRset of this type at its name."""
    if entry.rtype in (rtype, ANY, RRSIG):
        return True
    if rtype == NS and entry.rrset is None and entry.slot in (DS, PARENT + DS):
        return True  # It also says whether there is a delegation.
    return rtype == CNAME and entry.rrset is None
