"""The denials that a change makes false, for caches that cannot find them by themselves. No I/O.

A cache that takes EXPIRE drops whatever denies an RRset along with it. Any other drops only what it is told to.
"""

from collections.abc import Iterator

from secondaryd.content.change import Change
from secondaryd.fanout.plan.flush import Flush, merged
from secondaryd.wire.constants import NSEC, NSEC3, A
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import is_wildcard
from secondaryd.wire.record import denial_ttl


def itemized(change: Change, flushes: list[Flush]) -> list[Flush]:
    """The plan's flushes, with the names that appeared and the NSEC and NSEC3 records that no longer hold."""
    assert change.old_soa
    if any(flush.name == change.origin and flush.scope == Scope.SUBTREE and flush.denied for flush in flushes):
        return flushes
    ttl = denial_ttl(change.old_soa)
    names = [Flush(name, A, Scope.NAME, ttl, denied=True) for name in sorted(change.appeared) if not is_wildcard(name)]
    # An old proof is harmless while it only claims a type that has gone, since it denies nothing that exists.
    misleads = change.vanished or any(flush.denied for flush in flushes)
    return [
        flush._replace(itemized=True) for flush in merged([*flushes, *names, *(_proofs(change) if misleads else ())])
    ]


def _proofs(change: Change) -> Iterator[Flush]:
    for node in change.nodes:
        kept = {record.rdata for record in node.after if record.rtype in (NSEC, NSEC3)}
        for record in node.before:
            if record.rtype in (NSEC, NSEC3) and record.rdata not in kept:
                yield Flush(node.name, record.rtype, ttl=record.ttl)
