"""The messages of an outgoing AXFR or IXFR."""

from collections.abc import Iterator

from secondaryd.downstream.packer import Packer
from secondaryd.store.checking import checked_rows
from secondaryd.store.data import digest, journal
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.errors import DamagedJournal, DamagedZone
from secondaryd.wire.message import Message, TooLarge
from secondaryd.wire.record import Record

_ALWAYS_WORTH_SENDING = 64 << 10
_BYTES_AT_ONCE = 768 << 10  # About one slice of work


def steps_for(snapshot: Snapshot, serial: int) -> list[journal.Step]:
    """Empty if the whole zone must be sent, or is the shorter answer (RFC 1995 §5)."""
    most = max(2 * snapshot.header.size, _ALWAYS_WORTH_SENDING)
    return journal.steps_since(snapshot.txn, snapshot.origin, serial, most)


def messages(snapshot: Snapshot, steps: list[journal.Step], head: Message, reserve: int) -> Iterator[bytes]:
    """The steps, or without any the whole zone, between two copies of the SOA record.

    If what is read does not match the digests, it raises DamagedZone before the second.
    """
    packer = Packer(head, reserve)
    packer.add_record(snapshot.header.soa_record)
    if steps:
        total = steps[0].digest
        for key, chunk in _chunks_of(snapshot, steps):
            total += journal.digest_change(key, chunk, snapshot.origin)
            packer.add_chunk(chunk)
            yield from packer.take()
        if total & digest.CONTENT != snapshot.header.content_digest:
            raise DamagedJournal
    else:
        for rows in checked_rows(snapshot, _BYTES_AT_ONCE):
            try:
                packer.add_nodes(rows, snapshot.origin)
            except TooLarge:
                raise
            except (IndexError, ValueError):
                raise DamagedZone("a record cannot be read") from None
            yield from packer.take()
    packer.add_record(snapshot.header.soa_record)
    packer.finish()
    yield from packer.take()


def of_records(soa: Record, records: list[Record], head: Message, reserve: int) -> Iterator[bytes]:
    """A body that has been worked out already, between two copies of the SOA record."""
    packer = Packer(head, reserve)
    for record in soa, *records, soa:
        packer.add_record(record)
        yield from packer.take()
    packer.finish()
    yield from packer.take()


def _chunks_of(snapshot: Snapshot, steps: list[journal.Step]) -> Iterator[tuple[bytes, bytes]]:
    serials = [*(step.serial for step in steps[1:]), snapshot.header.serial]
    for step, serial in zip(steps, serials, strict=True):
        yield from journal.framed(_rows_of(snapshot, step), step.serial, serial)


def _rows_of(snapshot: Snapshot, step: journal.Step) -> Iterator[tuple[bytes, bytes]]:
    prefix = start = id_prefix(step.ident)
    while row := next(snapshot.txn.journal.items(prefix, start), None):
        yield row
        start = row[0] + b"\0"
