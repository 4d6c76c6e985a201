"""A zone's owners by name, for the checks that read only around a change."""

from collections.abc import Iterable, Iterator
from itertools import takewhile
from typing import Protocol

from secondaryd.content.verify.rrsets import Owner
from secondaryd.wire.constants import DNAME, NS
from secondaryd.wire.name import is_within, parent
from secondaryd.wire.record import Record

LONGEST_WALK = 500  # Names that one step may pass over. It does not give way meanwhile.


class NeedsWholeZone(Exception):
    """The verdict depends on more than the neighbourhood of the change."""


class VersionLookup(Protocol):
    """One version. Names are in lower case and canonical order. The owners of NSEC3 records are `hashed`."""

    def owned_by(self, name: bytes) -> list[Record]: ...

    def names_after(self, name: bytes, *, hashed: bool = False) -> Iterator[bytes]: ...

    def names_before(self, name: bytes | None, *, hashed: bool = False) -> Iterator[bytes]:
        """Backwards; from the last if `name` is None."""


class Owners:
    """Gives the Owner that `rrsets.owners` would. A name with no records has an empty one."""

    def __init__(self, origin: bytes, zone: VersionLookup) -> None:
        self.origin, self._zone = origin, zone
        self._known: dict[bytes, Owner] = {}

    def at(self, name: bytes) -> Owner:
        if (owner := self._known.get(name)) is None:
            rrsets: dict[int, list[Record]] = {}
            for record in self._zone.owned_by(name):
                rrsets.setdefault(record.rtype, []).append(record)
            occluded = name != self.origin and self.hides_below(parent(name))
            owner = Owner(name, rrsets, NS in rrsets and name != self.origin and not occluded, occluded)
            if len(self._known) > 8 * LONGEST_WALK:
                self._known.clear()
            self._known[name] = owner
        return owner

    def hides_below(self, name: bytes) -> bool:
        owner = self.at(name)
        return owner.occluded or owner.is_cut or DNAME in owner.rrsets

    def after(self, name: bytes, *, hashed: bool = False) -> Iterator[bytes]:
        return _bounded(self._zone.names_after(name, hashed=hashed))

    def before(self, name: bytes | None, *, hashed: bool = False) -> Iterator[bytes]:
        return _bounded(self._zone.names_before(name, hashed=hashed))

    def below(self, name: bytes) -> Iterator[bytes]:
        return takewhile(lambda one: is_within(one, name), self.after(name))

    def first_listed(self, names: Iterable[bytes]) -> Owner | None:
        """The first that is one of the zone's own names."""
        return next((owner for owner in map(self.at, names) if owner.listed_types()), None)


def _bounded(names: Iterator[bytes]) -> Iterator[bytes]:
    for count, name in enumerate(names):
        if count == LONGEST_WALK:
            raise NeedsWholeZone
        yield name
