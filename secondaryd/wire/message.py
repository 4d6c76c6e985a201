"""Whole messages, for the paths that are not per query or per record."""

import struct
from dataclasses import dataclass, field
from typing import NamedTuple

from secondaryd.wire.constants import (
    CD,
    DEFAULT_PAYLOAD,
    DO,
    HEADER_SIZE,
    IN,
    MAX_MESSAGE,
    OPCODE_MASK,
    OPT,
    QR,
    RD,
    TSIG,
)
from secondaryd.wire.name import ROOT
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.tsig import Signature
from secondaryd.wire.writer import Writer

HEADER = struct.Struct("!6H")
_OPTION = struct.Struct("!HH")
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
        reader, options = Reader(record.rdata), []
        while reader.remaining():
            code = reader.u16()
            options.append((code, reader.take(reader.u16())))
        return Edns(record.rclass, bool(record.ttl & DO), tuple(options), record.ttl >> 16 & 0xFF)

    def to_record(self, rcode: int = 0) -> Record:
        rdata = b"".join([_OPTION.pack(code, len(value)) + value for code, value in self.options])
        return Record(ROOT, OPT, rcode >> 4 << 24 | self.version << 16 | DO * self.dnssec_ok, rdata, self.payload)


def mend_bare_error(wire: bytes) -> bytes:
    """Some servers reject a query by sending back its header alone, with the counts left as they were."""
    is_bare = len(wire) == HEADER_SIZE and wire[2] & 0x80 and wire[3] & 15
    return wire[:4] + bytes(8) if is_bare else wire


@dataclass(slots=True)
class Message:
    """`flags` holds the single-bit flags only. OPT and TSIG records are in `edns` and `signature`, not a section."""

    id: int = 0
    flags: int = 0
    question: Question | None = None
    opcode: int = 0
    rcode: int = 0
    answer: list[Record] = field(default_factory=list)
    authority: list[Record] = field(default_factory=list)
    additional: list[Record] = field(default_factory=list)
    edns: Edns | None = None
    signature: Signature | None = None

    @staticmethod
    def from_wire(wire: bytes) -> "Message":
        """Raises Malformed. A signature is read, not verified."""
        reader = Reader(mend_bare_error(wire))
        message, answers = Message._read_head(reader)
        message.answer = [reader.record() for _ in range(answers)]
        if any(record.rtype in (OPT, TSIG) for record in message.answer):
            raise Malformed("misplaced OPT or TSIG record")
        message._read_tail(reader)
        return message

    @staticmethod
    def _read_head(reader: Reader) -> tuple["Message", int]:
        """Read the header and the question, and say how many answer records follow."""
        ident, flags, questions, answers, _, _ = HEADER.unpack(reader.take(HEADER_SIZE))
        if questions > 1:
            raise Malformed("more than one question")
        question = Question(reader.name(), reader.u16(), reader.u16()) if questions else None
        return Message(ident, flags & ~(OPCODE_MASK | 15), question, flags >> 11 & 15, flags & 15), answers

    def _read_tail(self, reader: Reader) -> None:
        """Read the sections that follow the answers.

        Bytes after the last record are ignored, as by BIND and NSD: Windows ends its transfer requests with "MS".
        """
        *_, authorities, additionals = HEADER.unpack_from(reader.data)
        for index in range(authorities + additionals):
            start, record = reader.at, reader.record()
            if record.rtype == OPT and index >= authorities and self.edns is None:
                self.edns = Edns.from_record(record)
                self.rcode |= record.ttl >> 24 << 4
            elif record.rtype == TSIG and additionals and index == authorities + additionals - 1:
                self.signature = Signature.from_record(record, start)
            elif record.rtype in (OPT, TSIG):
                raise Malformed("misplaced OPT or TSIG record")
            else:
                (self.authority if index < authorities else self.additional).append(record)

    def to_wire(self, limit: int = MAX_MESSAGE) -> bytes:
        """Unsigned: pass the result to `Tsig.sign`. Raises TooLarge."""
        try:
            writer = _idle_writers.pop()
        except IndexError:
            writer = Writer()
        try:
            return self._write(writer, limit)
        finally:
            _idle_writers.append(writer)

    def _write(self, writer: Writer, limit: int) -> bytes:
        additional = [*self.additional, self.edns.to_record(self.rcode)] if self.edns else self.additional
        writer.rewind(HEADER_SIZE)
        if self.question:
            writer.name(self.question.name, 0)
            writer.u16(self.question.rtype)
            writer.u16(self.question.rclass)
        for section in self.answer, self.authority, additional:
            for record in section:
                writer.record(*record)
                if writer.size > limit:
                    raise TooLarge(f"the message is longer than {limit} bytes")
        flags = self.flags | self.opcode << 11 | self.rcode & 15
        counts = self.question is not None, len(self.answer), len(self.authority), len(additional)
        HEADER.pack_into(writer.buffer, 0, self.id, flags, *counts)
        return writer.to_bytes()

    def option(self, code: int) -> bytes | None:
        """The first EDNS option with this code."""
        for found, value in self.edns.options if self.edns else ():
            if found == code:
                return value
        return None

    def reply(
        self, rcode: int = 0, *options: tuple[int, bytes], flags: int = 0, payload: int = DEFAULT_PAYLOAD
    ) -> "Message":
        """An empty response. It has EDNS, and so the options, only if the request did."""
        edns = Edns(payload, self.edns.dnssec_ok, options) if self.edns else None
        return Message(self.id, QR | flags | self.flags & (RD | CD), self.question, self.opcode, rcode, edns=edns)
