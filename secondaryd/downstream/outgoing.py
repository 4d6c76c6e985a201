"""The messages of an outgoing AXFR or IXFR."""

from collections.abc import Iterator

from secondaryd.downstream.packer import Packer
from secondaryd.store.data import journal
from secondaryd.store.data.keys import HASHES, NAMES, id_prefix
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.wire.message import Message

_ALWAYS_WORTH_SENDING = 64 << 10
_BYTES_AT_ONCE = 256 << 10


def steps_for(snapshot: Snapshot, serial: int) -> list[journal.Step]:
    """Empty if the whole zone must be sent, or is the shorter answer (RFC 1995 §5)."""
    steps = journal.steps_since(snapshot.txn, snapshot.origin, serial)
    return steps if sum(step.size for step in steps) <= max(2 * snapshot.header.size, _ALWAYS_WORTH_SENDING) else []


def messages(snapshot: Snapshot, steps: list[journal.Step], head: Message, reserve: int) -> Iterator[bytes]:
    """The steps, or without any the whole zone, between two copies of the SOA record."""
    packer = Packer(head, reserve)
    packer.add_record(snapshot.header.soa_record)
    for step in steps:
        prefix = start = id_prefix(step.ident)
        while row := next(snapshot.txn.journal.items(prefix, start), None):
            packer.add_chunk(row[1])
            start = row[0] + b"\0"
            yield from packer.take()
    for tree in () if steps else (NAMES, HASHES):
        prefix = start = id_prefix(snapshot.header.generation) + bytes([tree])
        while start:
            rows, start = snapshot.txn.key_cursor("nodes").rows(start, prefix, _BYTES_AT_ONCE)
            packer.add_nodes(rows, snapshot.origin)
            yield from packer.take()
    packer.add_record(snapshot.header.soa_record)
    packer.finish()
    yield from packer.take()
