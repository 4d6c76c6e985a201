"""Whole messages. Only the workers' answers and the records of a transfer do without them."""

import struct
from typing import NamedTuple

from secondaryd.wire.constants import (
    CD,
    DEFAULT_PAYLOAD,
    DO,
    HEADER_SIZE,
    IN,
    MAX_MESSAGE,
    NOERROR,
    NXDOMAIN,
    OPCODE_MASK,
    OPT,
    QR,
    RD,
    TC,
    TSIG,
)
from secondaryd.wire.name import ROOT
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.tsig import Signature
from secondaryd.wire.writer import Writer

HEADER = struct.Struct("!6H")
_OPTION = struct.Struct("!HH")
_make = tuple.__new__  # A named tuple's own constructor is written in Python.
_idle_writers: list[Writer] = []  # As many as threads have ever needed at once.


class TooLarge(ValueError):
    """The message does not fit the size allowed."""


class Question(NamedTuple):
    name: bytes
    rtype: int
    rclass: int = IN

    def matches(self, other: "Question | None") -> bool:
        """Equal but for letter case."""
        return other is not None and self[1:] == other[1:] and self.name.lower() == other.name.lower()


class Edns(NamedTuple):
    """An OPT record. Its share of the RCODE is in `Message.rcode`."""

    payload: int = DEFAULT_PAYLOAD
    dnssec_ok: bool = False
    options: tuple[tuple[int, bytes], ...] = ()
    version: int = 0

    @staticmethod
    def from_record(record: Record) -> "Edns":
        if record.owner != ROOT:
            raise Malformed("the OPT record's owner is not the root")
        return _make(Edns, (record.rclass, bool(record.ttl & DO), _options_in(record.rdata), record.ttl >> 16 & 0xFF))

    def to_record(self, rcode: int = 0) -> Record:
        rdata = b"".join([_OPTION.pack(code, len(value)) + value for code, value in self.options])
        ttl = rcode >> 4 << 24 | self.version << 16 | DO * self.dnssec_ok
        return _make(Record, (ROOT, OPT, ttl, rdata, self.payload))


def _options_in(rdata: bytes) -> tuple[tuple[int, bytes], ...]:
    reader = Reader(rdata)
    options = []
    while reader.remaining():
        code = reader.u16()
        options.append((code, reader.take(reader.u16())))
    return tuple(options)


def mend_bare_error(wire: bytes) -> bytes:
    """Some servers reject a query by sending back its header alone, with the counts left as they were."""
    is_bare = len(wire) == HEADER_SIZE and wire[2] & 0x80 and wire[3] & 15
    return wire[:4] + bytes(8) if is_bare else wire


class Message:
    """`flags` holds the single-bit flags only. OPT and TSIG records are in `edns` and `signature`, not a section."""

    def __init__(
        self,
        id: int = 0,
        flags: int = 0,
        question: Question | None = None,
        opcode: int = 0,
        rcode: int = 0,
        answer: list[Record] | None = None,
        authority: list[Record] | None = None,
        additional: list[Record] | None = None,
        edns: Edns | None = None,
        signature: Signature | None = None,
    ) -> None:
        self.id = id
        self.flags = flags
        self.question = question
        self.opcode = opcode
        self.rcode = rcode
        self.answer = [] if answer is None else answer
        self.authority = [] if authority is None else authority
        self.additional = [] if additional is None else additional
        self.edns = edns
        self.signature = signature

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Message) and self._fields() == other._fields()

    def __repr__(self) -> str:
        return f"Message{self._fields()}"

    def _fields(self) -> tuple[object, ...]:
        header = self.id, self.flags, self.question, self.opcode, self.rcode
        return *header, self.answer, self.authority, self.additional, self.edns, self.signature

    @staticmethod
    def from_wire(wire: bytes) -> "Message":
        """Raises Malformed. A signature is read, not verified."""
        return read_message(wire)

    def to_wire(self, limit: int = MAX_MESSAGE) -> bytes:
        """Unsigned: pass the result to `Tsig.sign`. Raises TooLarge."""
        flags = self.flags | self.opcode << 11
        sections = self.answer, self.authority, self.additional
        wire = write_message(self.id, flags, self.question, sections, self.edns, self.rcode, limit)
        if wire is None:
            raise TooLarge(f"the message is longer than {limit} bytes")
        return wire

    def option(self, code: int) -> bytes | None:
        """The first EDNS option with this code."""
        for found, value in self.edns.options if self.edns else ():
            if found == code:
                return value
        return None

    def room_for_reply(self, payload: int) -> int:
        """The size of the longest reply over UDP, from a server whose own limit is `payload` (RFC 6891 §6.2.5)."""
        return max(512, min(self.edns.payload, payload)) if self.edns else 512

    def reply(
        self, rcode: int = 0, *options: tuple[int, bytes], flags: int = 0, payload: int = DEFAULT_PAYLOAD
    ) -> "Message":
        """An empty response. It has EDNS, and so the options, only if the request did."""
        edns = _make(Edns, (payload, self.edns.dnssec_ok, options, 0)) if self.edns else None
        return Message(self.id, QR | flags | self.flags & (RD | CD), self.question, self.opcode, rcode, edns=edns)


def read_message(wire: bytes) -> Message:
    """Raises Malformed. Bytes after the last record are ignored, as by BIND and NSD: Windows ends with "MS"."""
    wire = mend_bare_error(wire)
    reader = Reader(wire)
    message = _read_header(reader)
    if wire[4] or wire[5] > 1:
        raise Malformed("more than one question")
    if wire[5]:
        message.question = _read_question(reader)
    message.answer = _read_section(reader, wire[6] << 8 | wire[7])
    message.authority = _read_section(reader, wire[8] << 8 | wire[9])
    count = wire[10] << 8 | wire[11]
    for index in range(count):
        start = reader.at
        reader.advance()
        if reader.rtype == OPT and message.edns is None:
            message.edns = _edns(reader)
            message.rcode |= reader.ttl >> 24 << 4
        elif reader.rtype == TSIG and index == count - 1:
            message.signature = Signature.from_record(_record(reader), start)
        elif reader.rtype in (OPT, TSIG):
            raise Malformed("misplaced OPT or TSIG record")
        else:
            message.additional.append(_record(reader))
    return message


def match_reply(query: Message, wire: bytes) -> Message | None:
    """None unless the ID matches, and the question too if one can be read.

    Servers and middleboxes pad, cut and miscount their replies, and other resolvers make do with them. A reply that
    cannot be read to its last record comes back without records, and with TC unless it is an error.
    """
    if len(wire) < HEADER_SIZE or wire[0] << 8 | wire[1] != query.id or not wire[2] & QR >> 8 or wire[4] or wire[5] > 1:
        return None
    reader = Reader(wire)
    reply = _read_header(reader)
    try:
        if wire[5]:
            reply.question = question = _read_question(reader)
            if reply.opcode != query.opcode or not (question == query.question or question.matches(query.question)):
                return None
        if not wire[2] & TC >> 8:
            reply.answer = _read_records(reader, wire[6] << 8 | wire[7])
            reply.authority = _read_records(reader, wire[8] << 8 | wire[9])
            _read_additional(reader, wire[10] << 8 | wire[11], reply)
    except Malformed:
        reply.answer = []
        reply.authority = []
        reply.additional = []
        if reply.rcode in (NOERROR, NXDOMAIN):
            reply.flags |= TC
    return reply


def write_message(
    ident: int,
    flags: int,
    question: Question | None,
    sections: tuple[list[Record], list[Record], list[Record]],
    edns: Edns | None,
    rcode: int,
    limit: int,
) -> bytes | None:
    """None if it would be longer than `limit`. `flags` includes the opcode."""
    try:
        writer = _idle_writers.pop()
    except IndexError:
        writer = Writer()
    writer.rewind(0)
    writer.u16(ident)
    writer.u16(flags | rcode & 15)
    writer.u16(question is not None)
    writer.u16(len(sections[0]))
    writer.u16(len(sections[1]))
    writer.u16(len(sections[2]) + (edns is not None))
    if question is not None:
        writer.name(question.name, 0)
        writer.u16(question.rtype)
        writer.u16(question.rclass)
    for section in sections:
        for record in section:
            if writer.size <= limit:
                writer.record(record.owner, record.rtype, record.ttl, record.rdata, record.rclass)
    if edns is not None and writer.size <= limit:
        _write_edns(writer, edns, rcode)
    wire = writer.to_bytes() if writer.size <= limit else None
    _idle_writers.append(writer)
    return wire


def _write_edns(writer: Writer, edns: Edns, rcode: int) -> None:
    if edns.options or edns.version:
        opt = edns.to_record(rcode)
        writer.record(opt.owner, OPT, opt.ttl, opt.rdata, opt.rclass)
    else:
        writer.record(ROOT, OPT, rcode >> 4 << 24 | (DO if edns.dnssec_ok else 0), b"", edns.payload)


def _read_header(reader: Reader) -> Message:
    ident = reader.u16()
    flags = reader.u16()
    reader.skip(8)
    return Message(ident, flags & ~(OPCODE_MASK | 15), None, flags >> 11 & 15, flags & 15)


def _read_question(reader: Reader) -> Question:
    return _make(Question, (reader.name(), reader.u16(), reader.u16()))


def _read_records(reader: Reader, count: int) -> list[Record]:
    records = []
    for _ in range(count):
        reader.advance()
        records.append(_record(reader))
    return records


def _read_section(reader: Reader, count: int) -> list[Record]:
    records = _read_records(reader, count)
    for record in records:
        if record.rtype in (OPT, TSIG):
            raise Malformed("misplaced OPT or TSIG record")
    return records


def _read_additional(reader: Reader, count: int, reply: Message) -> None:
    for index in range(count):
        if index == count - 1 and not reader.remaining():
            return  # Something on the way took off the OPT record and left the count.
        reader.advance()
        if reader.rtype != OPT:
            reply.additional.append(_record(reader))
        elif reply.edns is None:
            reply.rcode |= reader.ttl >> 24 << 4
            try:
                reply.edns = _edns(reader)
            except Malformed:
                reply.edns = Edns()  # A garbled echo of our options says nothing against the answer.


def _record(reader: Reader) -> Record:
    return _make(Record, (reader.owner, reader.rtype, reader.ttl, reader.rdata, reader.rclass))


def _edns(reader: Reader) -> Edns:
    if reader.rdata or len(reader.owner) > 1:
        return Edns.from_record(_record(reader))
    return _make(Edns, (reader.rclass, reader.ttl & DO != 0, (), reader.ttl >> 16 & 0xFF))
