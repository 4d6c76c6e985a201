"""What one commit did to a zone, for those who must tell caches."""

from dataclasses import dataclass
from typing import NamedTuple

from secondaryd.wire.record import Record

MAX_NODES = 10_000


class NodeChange(NamedTuple):
    """Every record at one name, changed or not, before and after. `name` is in lower case."""

    name: bytes
    before: tuple[Record, ...]
    after: tuple[Record, ...]


@dataclass(frozen=True, slots=True)
class Change:
    """The step from one served version to the next.

    `nodes` leaves out names at which only valid RRSIG records were replaced. `appeared` and `vanished` are the names
    that began or ceased to exist, empty non-terminals included and NSEC3 owners not. Past MAX_NODES names, or for a
    zone's first version, `complete` is false and all three are empty. No record of the old version had a TTL
    above `longest_ttl`. `detours` lead away from versions that we never served, though other servers may have.
    """

    origin: bytes
    old_soa: Record | None
    new_soa: Record
    nodes: tuple[NodeChange, ...] = ()
    appeared: frozenset[bytes] = frozenset()
    vanished: frozenset[bytes] = frozenset()
    complete: bool = True
    longest_ttl: int = 0
    detours: tuple["Change", ...] = ()
