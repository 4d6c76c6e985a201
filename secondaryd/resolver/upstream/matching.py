"""Whether some bytes are the reply to our query, and what can be read of them. No I/O.

Servers and middleboxes pad, cut and miscount their replies, and other resolvers make do with them.
"""

from secondaryd.wire.constants import HEADER_SIZE, NOERROR, NXDOMAIN, OPCODE_MASK, OPT, QR, TC
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed


def match_reply(query: Message, wire: bytes) -> Message | None:
    """None unless the ID matches, and the question too if one can be read.

    A reply that cannot be read to its last record comes back without records, and with TC unless it is an error.
    """
    if len(wire) < HEADER_SIZE:
        return None
    reader = Reader(wire)
    ident, flags, questions = reader.u16(), reader.u16(), reader.u16()
    if ident != query.id or not flags & QR or questions > 1:
        return None
    answers, authorities, additionals = reader.u16(), reader.u16(), reader.u16()
    reply = Message(ident, flags & ~(OPCODE_MASK | 15), None, flags >> 11 & 15, flags & 15)
    try:
        if questions:
            reply.question = Question(reader.name(), reader.u16(), reader.u16())
            if reply.opcode != query.opcode or not reply.question.matches(query.question):
                return None
        if not flags & TC:
            reply.answer = [reader.record() for _ in range(answers)]
            reply.authority = [reader.record() for _ in range(authorities)]
            _read_additional(reader, additionals, reply)
    except Malformed:
        reply.answer, reply.authority, reply.additional = [], [], []
        if reply.rcode in (NOERROR, NXDOMAIN):
            reply.flags |= TC
    return reply


def _read_additional(reader: Reader, count: int, reply: Message) -> None:
    for index in range(count):
        if index == count - 1 and not reader.remaining():
            return  # Something on the way took off the OPT record and left the count.
        record = reader.record()
        if record.rtype != OPT:
            reply.additional.append(record)
        elif reply.edns is None:
            reply.rcode |= record.ttl >> 24 << 4
            try:
                reply.edns = Edns.from_record(record)
            except Malformed:
                reply.edns = Edns()  # A garbled echo of our options says nothing against the answer.
