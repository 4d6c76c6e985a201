"""The messages of a cache miss, read and written without the detours of `Message`. No I/O."""

from secondaryd.wire.constants import DO, HEADER_SIZE, NOERROR, NXDOMAIN, OPCODE_MASK, OPT, QR, TC
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.writer import Writer

_ONE_QUESTION = b"\0\1\0\0\0\0\0"  # The counts, but for the last byte of ARCOUNT.
_make = tuple.__new__  # A named tuple's own constructor is written in Python.
_idle_writers: list[Writer] = []  # Embedded caches may run in several threads.


def read_request(wire: bytes) -> Message:
    """The same as `Message.from_wire`, and quicker for a question with at most an OPT record."""
    if len(wire) <= HEADER_SIZE or wire[4:11] != _ONE_QUESTION or wire[11] > 1:
        return Message.from_wire(wire)
    reader = Reader(wire)
    message = _read_header(reader)
    message.question = _read_question(reader)
    if wire[11]:
        reader.advance()
        if reader.rtype != OPT:
            return Message.from_wire(wire)
        message.edns = _edns(reader)
        message.rcode |= reader.ttl >> 24 << 4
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
        reply.answer, reply.authority, reply.additional = [], [], []
        if reply.rcode in (NOERROR, NXDOMAIN):
            reply.flags |= TC
    return reply


def query_to_wire(query: Message) -> bytes:
    assert query.question
    return write_message(query.id, query.flags, query.question, [], [], query.edns, 0, 512) or b""


def write_message(
    ident: int,
    flags: int,
    question: Question,
    answer: list[Record],
    authority: list[Record],
    edns: Edns | None,
    rcode: int,
    limit: int,
) -> bytes | None:
    """A message of opcode QUERY, or None if it would be longer than `limit`."""
    try:
        writer = _idle_writers.pop()
    except IndexError:
        writer = Writer()
    writer.rewind(0)
    writer.u16(ident)
    writer.u16(flags | rcode & 15)
    writer.u16(1)
    writer.u16(len(answer))
    writer.u16(len(authority))
    writer.u16(edns is not None)
    writer.name(question[0], 0)
    writer.u16(question[1])
    writer.u16(question[2])
    for section in answer, authority:
        for record in section:
            if writer.size <= limit:
                writer.record(record[0], record[1], record[2], record[3], record[4])
    if edns is not None and edns.options and writer.size <= limit:
        opt = edns.to_record(rcode)
        writer.record(opt.owner, OPT, opt.ttl, opt.rdata, opt.rclass)
    elif edns is not None and writer.size <= limit:
        writer.record(b"\0", OPT, rcode >> 4 << 24 | (DO if edns.dnssec_ok else 0), b"", edns.payload)
    wire = writer.to_bytes() if writer.size <= limit else None
    _idle_writers.append(writer)
    return wire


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
