"""The rules of `chains`, applied only around the names that a change affects. Each `check` yields between steps."""

from collections.abc import Collection, Iterable, Iterator
from itertools import chain

from secondaryd.content.errors import VerificationError
from secondaryd.content.verify.chains import (
    Nsec3Link,
    Nsec3Parameters,
    broken_nsec,
    broken_nsec3,
    next_name,
    wrong_types,
)
from secondaryd.content.verify.lookup import NeedsWholeZone, Owners
from secondaryd.wire.constants import DS, NSEC
from secondaryd.wire.name import ancestors, label_count, parent
from secondaryd.wire.text import name_to_text


class NsecChange:
    def __init__(self, old: Owners, new: Owners) -> None:
        self._old = old
        self._new = new

    def check(self, affected: Collection[bytes]) -> Iterator[None]:
        """A name that comes or goes changes what the one before it must lead to."""
        for name in affected:
            if self._has_other_link(name):
                self._check_around(name)
            yield

    def _check_around(self, name: bytes) -> None:
        new = self._new
        for owner in filter(None, [new.first_listed([name]), new.first_listed(new.before(name))]):
            following = new.first_listed(new.after(owner.name)) or new.at(new.origin)
            if (stated := next_name(owner)) != following.name:
                raise broken_nsec(owner.name, stated, following.name)

    def _has_other_link(self, name: bytes) -> bool:
        old = self._old.at(name)
        new = self._new.at(name)
        return old.rdatas(NSEC) != new.rdatas(NSEC) or old.listed_types() != new.listed_types()


class _Links:
    """One version's NSEC3 records that have the zone's parameters."""

    def __init__(self, owners: Owners, parameters: Nsec3Parameters) -> None:
        self._owners, self._parameters = owners, parameters

    def at(self, hashed_name: bytes) -> Nsec3Link | None:
        links = self._parameters.links(self._owners.at(hashed_name))
        if len(links) > 1:
            raise VerificationError(f"{name_to_text(hashed_name)} has more than one NSEC3 record")
        return links[0] if links else None

    def before(self, hashed_name: bytes) -> Nsec3Link:
        return self._first(self._owners.before(start, hashed=True) for start in (hashed_name, None))

    def after(self, hashed_name: bytes) -> Nsec3Link:
        return self._first(self._owners.after(start, hashed=True) for start in (hashed_name, self._owners.origin))

    def matching_or_covering(self, hashed_name: bytes) -> Nsec3Link:
        return self.at(hashed_name) or self.before(hashed_name)

    def _first(self, walks: Iterable[Iterator[bytes]]) -> Nsec3Link:
        if link := next(filter(None, map(self.at, chain.from_iterable(walks))), None):
            return link
        raise VerificationError("no NSEC3 record has the parameters of the NSEC3PARAM record")


class Nsec3Change:
    def __init__(self, old: Owners, new: Owners, parameters: Nsec3Parameters) -> None:
        self._new, self._hashed_name = new, parameters.hashed_name
        self._old_links, self._links = _Links(old, parameters), _Links(new, parameters)

    def check(self, affected: Collection[bytes]) -> Iterator[None]:
        changed: dict[bytes, tuple[Nsec3Link | None, Nsec3Link | None]] = {}
        names: dict[bytes, bytes] = {}  # The names to check, by their hashed names.
        for name in affected:
            if (before := self._old_links.at(name)) != (after := self._links.at(name)):
                changed[name] = before, after
            names |= {self._hashed_name(one): one for one in self._path(name)}
            yield
        for hashed_name, (before, after) in changed.items():
            self._check_order(hashed_name)
            if bool(before) != bool(after) and hashed_name in names:  # What opt-out allows below it has changed.
                below = [one for name in self._new.below(names[hashed_name]) for one in self._path(name)]
                names |= {self._hashed_name(one): one for one in dict.fromkeys(below)}
            yield
        for name in names.values():
            self._check_name(name)
            yield
        for hashed_name, (before, after) in changed.items():
            if hashed_name not in names and (before and before.types) != (after and after.types):
                raise NeedsWholeZone  # Only hashing every name can tell whose link this is.
            old_span, span = (links.matching_or_covering(hashed_name) for links in (self._old_links, self._links))
            if old_span.opt_out and not span.opt_out:
                raise NeedsWholeZone  # Or which delegations relied on this span.
            yield

    def _path(self, name: bytes) -> list[bytes]:
        """From the name up to the apex."""
        return ancestors(name)[: label_count(name) - label_count(self._new.origin) + 1]

    def _check_order(self, hashed_name: bytes) -> None:
        for link in filter(None, [self._links.at(hashed_name), self._links.before(hashed_name)]):
            if link.next != (following := self._links.after(link.owner)).own:
                raise broken_nsec3(link.own, link.next, following.own)

    def _check_name(self, name: bytes) -> None:
        new, link = self._new, self._links.at(self._hashed_name(name))
        owner, types = new.at(name), new.at(name).listed_types()
        if not types and not new.first_listed(new.below(name)):
            if link:
                raise VerificationError(f"the NSEC3 record {name_to_text(link.owner)} is for no name in the zone")
        elif link and link.types != types:
            raise wrong_types("NSEC3", name, types)
        elif not link and not self._is_opted_out(name):
            raise VerificationError(f"{name_to_text(name)} has no NSEC3 record")
        if types and not (owner.is_cut and DS not in types):
            for above in self._path(name):
                if not self._links.at(self._hashed_name(above)):
                    raise VerificationError(f"{name_to_text(above)} has no NSEC3 record")

    def _is_opted_out(self, name: bytes) -> bool:
        """Only the highest name without a link needs an opt-out span over it (RFC 5155 §7.1)."""
        if name == self._new.origin:
            return False
        is_highest = self._links.at(self._hashed_name(parent(name))) is not None
        return not is_highest or self._links.before(self._hashed_name(name)).opt_out
