"""What recent EXPIRE messages leave behind, so that the old data does not come back."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterable
from enum import IntEnum
from functools import reduce
from typing import NamedTuple

from secondaryd.resolver.cache.entry import NO_NAME, Entry
from secondaryd.wire.constants import ANY, CNAME, DNSKEY, DS, NS, RRSIG
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ROOT, ancestors, is_within, parent
from secondaryd.wire.serial import is_newer

MAX_MARKERS = 32_768

# A marker is kept under a name and a type, or under a name and one of these.
_NAME = -1  # Every type at the name.
_SUBTREE = -2  # Everything at and below it.
_PATH = -3  # The servers or keys for everything at and below it. This concerns only the work under way.
_AT = -4  # Something at the name.
_BELOW = -5  # Something at or below it.
_Key = tuple[bytes, int]


class Version(NamedTuple):
    """What a reply shows of the zone that it came from."""

    zone: bytes
    serial: int


class Verdict(IntEnum):
    """On data that is about to be stored, from best to worst."""

    FRESH = 0
    UNSURE = 1  # Nothing shows whether its server has the change.
    BEHIND = 2  # Its server does not.
    OVERTAKEN = 3  # It was asked for before the EXPIRE message came.


class _Marker(NamedTuple):
    """`home` is the name that it can be merged into. No serial proves anything until `blind_until`."""

    epoch: int
    until: float
    home: bytes
    version: Version | None
    blind_until: float

    def merged(self, other: "_Marker") -> "_Marker":
        old, new = (self, other) if self.epoch <= other.epoch else (other, self)
        version, blind_until = new.version or old.version, max(old.blind_until, new.blind_until)
        if old.version and new.version:
            if old.version.zone != new.version.zone:
                blind_until = max(blind_until, old.until)
            elif is_newer(old.version.serial, new.version.serial):  # The serial went back, or the messages crossed.
                blind_until = max(blind_until, old.until, new.until)
        return _Marker(new.epoch, max(old.until, new.until), new.home, version, blind_until)

    def judge(self, began: int, shown: Version | None, now: float) -> Verdict:
        if began < self.epoch:
            return Verdict.OVERTAKEN
        if shown is None or self.version is None or shown.zone != self.version.zone:
            return Verdict.UNSURE
        if is_newer(self.version.serial, shown.serial):
            return Verdict.BEHIND
        return Verdict.UNSURE if now < self.blind_until else Verdict.FRESH


# A marker's key, and then its fields but for the epoch, which means nothing to another process.
SavedMarker = tuple[bytes, int, float, bytes, Version | None, float]


class Markers:
    """`epoch` counts EXPIRE messages. It tells before from after even when the clock has not moved."""

    def __init__(self, now: Callable[[], float], lifetime: float) -> None:
        self.epoch = 0
        self.active = False  # Whether there are any.
        self.lifetime = lifetime
        self._now = now
        self._forgotten = -math.inf
        self._markers: OrderedDict[_Key, _Marker] = OrderedDict()

    def __len__(self) -> int:
        return len(self._markers)

    def add(self, name: bytes, rtype: int, scope: Scope, zone: bytes | None, serial: int | None) -> None:
        version = Version(zone, serial) if zone and serial is not None else None
        marker = self._next(zone or parent(name), version)
        self._set((name, {Scope.NAME: _NAME, Scope.SUBTREE: _SUBTREE}.get(scope, rtype)), marker)
        self._set((name, _AT), marker)
        if rtype in (NS, DS, DNSKEY) or (scope is Scope.NAME and name == zone):
            self._set((name, _PATH), marker)
        for above in ancestors(name):
            self._set((above, _BELOW), marker)
            if above == zone:
                break

    def interrupt(self, name: bytes) -> None:
        """Keep the work under way at and below a name out of the cache."""
        self._set((name, _PATH), self._next(name, None))

    def judge(
        self, name: bytes, rtype: int, began: int, shown: Version | None = None, *, denial: bool = False
    ) -> Verdict:
        """On an RRset, or the denial of one, which also denies a CNAME."""
        if not self._markers:
            return Verdict.FRESH
        slots = (_AT,) if rtype in (ANY, RRSIG) else (rtype, _NAME, CNAME) if denial else (rtype, _NAME)
        return self._judge(name, slots, began, shown)

    def judge_subtree(self, name: bytes, began: int, shown: Version | None = None) -> Verdict:
        """On what speaks for the names below too: an NXDOMAIN, or a zone's NSEC records."""
        return self._judge(name, (_BELOW,), began, shown) if self._markers else Verdict.FRESH

    def overtook(self, name: bytes, rtype: int, began: int) -> bool:
        """Whether a question's answer may have changed since the epoch `began`."""
        return began < self.epoch and self.judge(name, rtype, began, denial=True) is Verdict.OVERTAKEN

    def concern(self, zone: bytes, name: bytes) -> bool:
        """Whether there is a marker in the zone, in one between it and the name, or for a subtree around them."""
        for above in ancestors(name):
            if (above, _SUBTREE) in self._markers or (len(above) >= len(zone) and (above, _BELOW) in self._markers):
                return True
        return False

    def around(self, name: bytes, subtree: bool) -> list[tuple[bytes, int, Scope, float, int | None]]:
        """The name, type, scope, end and serial of the markers on a name, and with `subtree` of those below it."""
        self.prune()
        found = []
        for (owner, slot), marker in self._markers.items():
            covers = owner == name or (slot == _SUBTREE and is_within(name, owner))
            if slot >= _SUBTREE and (covers or (subtree and is_within(owner, name))):
                scope = {_NAME: Scope.NAME, _SUBTREE: Scope.SUBTREE}.get(slot, Scope.RRSET)
                serial = marker.version.serial if marker.version else None
                found.append((owner, max(slot, 0), scope, marker.until, serial))
        return sorted(found, key=lambda marker: len(marker[0]))

    def overtook_entry(self, entry: Entry) -> bool:
        """Whether any marker concerns an entry that is older than them all."""
        if entry.slot == NO_NAME:
            return self.judge_subtree(entry.name, 0) is Verdict.OVERTAKEN
        return self.overtook(entry.name, entry.rtype, 0)

    def copy(self) -> "Markers":
        other = Markers(self._now, self.lifetime)
        other.epoch = self.epoch
        other.active = self.active
        other._markers = self._markers.copy()
        return other

    def saved(self) -> list[SavedMarker]:
        return [(*key, one.until, one.home, one.version, one.blind_until) for key, one in self._markers.items()]

    def restore(self, saved: list[SavedMarker], complete_since: float) -> None:
        """Take another process's markers, as if their messages had just come, but with the time that each has left."""
        self._forgotten = max(self._forgotten, complete_since)
        self.epoch += 1
        for name, slot, until, home, version, blind_until in saved:
            self._set((name, slot), _Marker(self.epoch, until, home, version, blind_until))
        self._markers = OrderedDict(sorted(self._markers.items(), key=lambda item: item[1].until))

    def prune(self) -> None:
        now = self._now()
        while self._markers and next(iter(self._markers.values())).until <= now:
            self._forgotten = max(self._forgotten, self._markers.popitem(last=False)[1].until - self.lifetime)
        self.active = bool(self._markers)

    def complete_since(self) -> float:
        """Every EXPIRE message that came after this time still has its marker."""
        self.prune()
        return self._forgotten

    def _judge(self, name: bytes, slots: Iterable[int], began: int, shown: Version | None) -> Verdict:
        now, get, path = self._now(), self._markers.get, ancestors(name)
        if began < self.epoch and any((marker := get((above, _PATH))) and began < marker.epoch for above in path):
            return Verdict.OVERTAKEN
        found = [get((name, slot)) for slot in slots] + [get((above, _SUBTREE)) for above in path]
        return max([m.judge(began, shown, now) for m in found if m and m.until > now], default=Verdict.FRESH)

    def _next(self, home: bytes, version: Version | None) -> _Marker:
        self.prune()
        if len(self._markers) >= MAX_MARKERS:
            self._make_room()
        self.epoch += 1
        until = self._now() + self.lifetime
        return _Marker(self.epoch, until, home, version, 0 if version else until)

    def _set(self, key: _Key, marker: _Marker) -> None:
        self.active = True
        old = self._markers.pop(key, None)
        self._markers[key] = old.merged(marker) if old else marker

    def _make_room(self) -> None:
        """Give the busiest zones one marker each, and if that is not enough, keep one for everything."""
        homes: dict[bytes, list[_Key]] = {}
        for key, marker in self._markers.items():
            if is_within(key[0], marker.home):
                homes.setdefault(marker.home, []).append(key)
        for home in sorted(homes, key=lambda home: -len(homes[home])):
            self._merge(home, homes[home])
            if len(self._markers) <= MAX_MARKERS // 2:
                return
        self._merge(ROOT, list(self._markers))

    def _merge(self, home: bytes, keys: list[_Key]) -> None:
        merged = reduce(_Marker.merged, [self._markers.pop(key) for key in keys])._replace(home=home)
        self._set((home, _SUBTREE), merged)
