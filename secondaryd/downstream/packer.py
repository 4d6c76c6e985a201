"""Packs the records of an outgoing transfer into messages. No I/O."""

from secondaryd.downstream.plain_nodes import append_plain
from secondaryd.store.data.keys import name_of
from secondaryd.store.data.node import next_entry, owner_at, rdata_end, rdata_start, ttl_at, type_at
from secondaryd.store.lmdb.cursor import ROW_HEAD
from secondaryd.wire.constants import HEADER_SIZE, IN, MAX_MESSAGE, SOA
from secondaryd.wire.message import HEADER, Message, TooLarge
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Record
from secondaryd.wire.writer import Writer

_FULL = 0x4000  # Compression pointers reach no further, so a longer message packs worse.


class Packer:
    """Finished messages gather until they are taken. `head` gives them its ID, flags, question and EDNS."""

    def __init__(self, head: Message, reserve: int) -> None:
        self._head = head
        self._edns = head.edns.to_record().to_wire() if head.edns else b""
        self._limit = MAX_MESSAGE - reserve
        self._writer = Writer()
        self._finished: list[bytes] = []
        self._count = 0
        self._writer.rewind(HEADER_SIZE)
        assert head.question
        self._writer.name(head.question.name, 0)
        self._writer.u16(head.question.rtype)
        self._writer.u16(head.question.rclass)
        self._is_first = True
        self._owner = b""  # The last that was written, if the next record can point to it.
        self._owner_at = 0

    def add_record(self, record: Record) -> None:
        self._add(record.owner, record.rtype, record.ttl, record.rdata, 0, len(record.rdata))

    def add_nodes(self, rows: bytes, origin: bytes) -> None:
        """Stored nodes as `KeyCursor.rows` gives them, but for the SOA record."""
        at = 0
        while at < len(rows):
            at, records = append_plain(self._writer, rows, at, origin, _FULL)
            self._count += records
            if at < len(rows):
                key_size, node_size = ROW_HEAD.unpack_from(rows, at)
                node_at = at + ROW_HEAD.size + key_size
                at = node_at + node_size
                self._add_node(name_of(rows[node_at - key_size : node_at], origin), rows[node_at:at])

    def _add_node(self, name: bytes, node: bytes) -> None:
        at = 0
        while at < len(node):
            rtype = type_at(node, at)
            if rtype != SOA:
                self._add(owner_at(node, at, name), rtype, ttl_at(node, at), node, rdata_start(at), rdata_end(node, at))
            at = next_entry(node, at)

    def add_chunk(self, chunk: bytes) -> None:
        """Records as the journal keeps them."""
        reader = Reader(chunk)
        while reader.remaining():
            reader.advance()
            self._add(reader.owner, reader.rtype, reader.ttl, reader.rdata, 0, len(reader.rdata))

    def _add(self, owner: bytes, rtype: int, ttl: int, data: bytes, start: int, end: int) -> None:
        writer = self._writer
        if self._count and writer.size + len(owner) + 10 + end - start > _FULL:
            self.finish()
        if owner is self._owner:
            writer.pointer(self._owner_at)
        else:
            self._owner_at = writer.size
            writer.name(owner, 0)
            self._owner = owner if writer.size - self._owner_at > 2 else b""  # No pointer need lead to a pointer.
        writer.body(rtype, IN, ttl, data, start, end)
        self._count += 1
        if writer.size > self._limit:
            raise TooLarge("a record does not fit in a message")

    def finish(self) -> None:
        """End the message under way."""
        writer = self._writer
        with_edns = len(self._edns) > 0 and writer.size + len(self._edns) <= self._limit
        if with_edns:
            writer.put(self._edns, 0, len(self._edns))
        HEADER.pack_into(writer.buffer, 0, self._head.id, self._head.flags, self._is_first, self._count, 0, with_edns)
        self._finished.append(writer.to_bytes())
        writer.rewind(HEADER_SIZE)
        self._count = 0
        self._is_first = False
        self._owner = b""

    def take(self) -> list[bytes]:
        finished = self._finished
        self._finished = []
        return finished
