"""Which of the versions that primaries offer a zone takes. No I/O."""

from collections.abc import Sequence

from secondaryd.content.produced import Mark
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh.announced import AnnouncedSerials
from secondaryd.refresh.events import OurCopy
from secondaryd.refresh.primary import PrimaryState
from secondaryd.store.header import Header
from secondaryd.wire.serial import is_newer

MOST_DRIFTS = 8  # That are mended under one serial


def takes_newer(stored: OurCopy, serial: int) -> bool:
    """Whether a serial that is newer than the served one is of any use."""
    return not stored.is_held and (stored.kept_back is None or is_newer(serial, stored.kept_back))


def is_pursuing(stored: OurCopy, announced: AnnouncedSerials) -> bool:
    """Whether we go on asking for a serial that we have heard of."""
    return bool(announced.shown) and any(takes_newer(stored, one.serial) for one in announced.shown)


def is_wanted(stored: OurCopy, primary: PrimaryState, reply: SerialReply, now: float, *, is_forced: bool) -> bool:
    """An expired zone takes any serial that comes with time to live, even a lower one.

    One that is older than the version kept back is tried only once, or the two would replace each other for ever.
    """
    header, is_held, kept_back = stored[:3]
    if stored.rollback:
        return stored.must_fetch and offers_restored(stored, reply)
    if header is None or (is_forced and not is_held):
        return True
    if is_held or reply.serial == kept_back:
        return False
    if is_newer(reply.serial, header.serial):
        return takes_newer(stored, reply.serial)
    if reply.serial == primary.kept_back and not takes_newer(stored, reply.serial):
        return False
    gives_time = not primary.remote.require_expire if reply.offered is None else reply.offered > 0
    return header.needs_transfer or (reply.serial != header.serial and gives_time and header.deadline <= now)


def offers_restored(stored: OurCopy, reply: SerialReply) -> bool:
    """Without a digest, the serial of a copy that no primary is known to have proves nothing."""
    word = stored.rollback
    digest = reply.fleet.digest
    if digest is None and not stored.must_fetch and stored.header and stored.header.needs_transfer:
        return False
    return word is not None and word.is_restored_in(reply.serial, digest)


def could_be_renewed_by(stored: OurCopy, primary: PrimaryState, reply: SerialReply) -> bool:
    """If so, a reply that does not renew the zone is the primary's fault."""
    header = stored.header
    if header is None or primary.ahead is not None:
        return False
    word = stored.rollback
    if word is None:
        return not header.needs_transfer and reply.serial != stored.kept_back
    if not word.is_restored_in(header.serial, header.content_digest):
        return False
    return offers_restored(stored, reply) or (reply.serial != header.serial and not header.needs_transfer)


def lists_our_members(header: Header, reply: SerialReply) -> bool:
    """Producers of one catalog number their versions apart. So an older serial may stand for the list that we have."""
    mark = Mark.of(header.soa_record)
    return mark is not None and reply.soa is not None and mark == Mark.of(reply.soa)


def mends_drift(stored: OurCopy, primary: PrimaryState, reply: SerialReply) -> bool:
    """Whether a zone's only primary has our serial with other content, which we should take.

    Content that we have given up is never taken back, so servers that follow each other come to rest.
    """
    header = stored.header
    digest = reply.fleet.digest
    if header is None or stored.is_held or reply.serial == stored.kept_back or reply.serial != header.serial:
        return False
    return digest not in (None, header.content_digest, *primary.left_behind) and len(primary.left_behind) < MOST_DRIFTS


def is_left_from_rollback(stored: OurCopy, reply: SerialReply) -> bool:
    """After a release we may have fetched the restored version again, from a primary that had yet to fetch its own."""
    word = stored.word
    header = stored.header
    if word is None or header is None or word.is_rollback or reply.fleet.word != word:
        return False
    return word.is_restored_in(header.serial, header.content_digest)


def left_behind_after(known: tuple[int, ...], old: Header | None, new: Header | None) -> tuple[int, ...]:
    """The digests that the served serial has had, once a transfer has led from `old` to `new`."""
    return (*known, old.content_digest)[-MOST_DRIFTS:] if old and new and old.serial == new.serial else ()


def is_withdrawn(kept_back: int, primaries: Sequence[PrimaryState]) -> bool:
    """Whether every primary has gone back to before the version that was kept back."""
    return all(primary.serial is not None and is_newer(kept_back, primary.serial) for primary in primaries)
