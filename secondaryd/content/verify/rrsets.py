"""A zone's records name by name, as the checks on a whole zone want them."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from typing import NamedTuple

from secondaryd.content.errors import VerificationError
from secondaryd.wire.constants import DNAME, DS, NS, NSEC, NSEC3, RRSIG, SOA
from secondaryd.wire.name import is_within
from secondaryd.wire.record import Record

# Each call starts again, with the records grouped by owner, in canonical order.
RecordSource = Callable[[], Iterable[Record]]


class Owner(NamedTuple):
    """`name` is in lower case. One that is `occluded` lies below a delegation or a DNAME."""

    name: bytes
    rrsets: dict[int, list[Record]]
    is_cut: bool
    occluded: bool

    def rdatas(self, rtype: int) -> list[bytes]:
        return [record.rdata for record in self.rrsets.get(rtype, ())]

    def signed_types(self) -> set[int]:
        """The types here for which the zone is authoritative, and which must be signed (RFC 4035 §2.2)."""
        if self.occluded:
            return self.rrsets.keys() & {NSEC3}
        return self.rrsets.keys() & {DS, NSEC, NSEC3} if self.is_cut else self.rrsets.keys() - {RRSIG}

    def listed_types(self) -> frozenset[int]:
        """What its NSEC or NSEC3 record must list. Empty if it is not one of the zone's names."""
        signed = self.signed_types() - {NSEC3}
        return frozenset(signed | ({RRSIG} if signed else set()) | ({NS} if self.is_cut else set()))


def owners(origin: bytes, records: RecordSource) -> Iterator[Owner]:
    """The apex comes first. Raises VerificationError if there is none."""
    cover, has_apex = None, False
    for name, group in groupby(records(), lambda record: record.owner.lower()):
        if not is_within(name, origin):
            continue
        rrsets: dict[int, list[Record]] = {}
        for record in group:
            rrsets.setdefault(record.rtype, []).append(record)
        if not (has_apex := has_apex or (name == origin and SOA in rrsets)):
            break
        occluded = cover is not None and is_within(name, cover)
        is_cut = NS in rrsets and name != origin and not occluded
        if not occluded:
            cover = name if is_cut or DNAME in rrsets else None
        yield Owner(name, rrsets, is_cut, occluded)
    if not has_apex:
        raise VerificationError("the zone has no SOA record")
