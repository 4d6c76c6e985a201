"""What to tell a cache that does not speak EXPIRE, and so deletes only what it is told to."""

import re

from secondaryd.fanout.drivers.base import FlushBatch, KnownZones, Receipt
from secondaryd.fanout.plan.flush import Flush, FlushCause, least, whole_zone
from secondaryd.wire.constants import DNAME, DNSKEY, DS, NSEC, NSEC3
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import labels
from secondaryd.wire.text import name_to_text

_UNSAFE = re.compile(rb"[^a-zA-Z0-9_-]|^-")


def escaped(name: bytes) -> str:
    """A name as one word that no command parser can take for an option, a quote, a comment or a line's end."""
    return (
        b".".join([_UNSAFE.sub(lambda match: b"\\%03d" % match[0][0], label) for label in labels(name)]).decode() + "."
    )


def widened(batch: FlushBatch, *, keeps_proofs: bool = False) -> list[Flush]:
    """The least flushes for a cache that deletes only what it is told to.

    Such a cache keeps its verdicts on all that a key signed, and the aliases that it made from a DNAME. If it
    `keeps_proofs`, it files NSEC and NSEC3 records where only a flush of the whole zone reaches them.
    """
    flushes = [flush for flush in batch.flushes if not flush.incidental]
    unknown_denials = any(flush.denied and not flush.itemized for flush in flushes)
    false_proofs = keeps_proofs and any(flush.rtype in (NSEC, NSEC3) for flush in flushes)
    if batch.origin and (unknown_denials or false_proofs):
        return [whole_zone(batch.origin, 0)]
    return least(one._replace(scope=Scope.SUBTREE) if one.rtype in (DS, DNSKEY, DNAME) else one for one in flushes)


def with_aliases(batch: FlushBatch, zones: KnownZones, *, additional: bool) -> list[Flush]:
    """The same for a cache of whole answers, which it files under the name that was asked.

    Aliases come last, or a question between two flushes could rebuild one from the old target.
    """
    flushes = widened(batch, keeps_proofs=True)
    return [*flushes, *zones.aliases(batch._replace(flushes=flushes), additional=additional)] if flushes else []


async def alias_gap(batch: FlushBatch, zones: KnownZones) -> str:
    """Why some of our own aliases into a change may be missed, or nothing. Call it before they are looked up.

    A first version does not wait for the index, which is never complete during a cold start.
    """
    matters = any(not flush.incidental and flush.cause != FlushCause.FIRST_VERSION for flush in batch.flushes)
    other = await zones.unindexed(batch.origin) if matters else None
    return f"the aliases in {name_to_text(other)} are not indexed" if other else ""


def confirming(batch: FlushBatch, reason: str = "") -> Receipt:
    """The receipt for a whole batch, which is partial if there is a reason."""
    partial = [flush for flush in batch.flushes if reason and not flush.incidental]
    return Receipt(batch.flushes, None, partial, reason if partial else "")
