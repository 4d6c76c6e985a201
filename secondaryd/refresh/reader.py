"""Reads an AXFR (RFC 5936) or IXFR (RFC 1995) response, one message at a time. No I/O."""

from secondaryd.content.errors import BrokenHistory
from secondaryd.peers.faults import PeerFault, Refusal
from secondaryd.store.data.collector import Collector
from secondaryd.store.data.patch import Edit, Patch
from secondaryd.wire.constants import AA, IN, OPCODE_MASK, OPT, OPTION_EXPIRE, OPTION_FLEET, QR, SOA, TC, TSIG
from secondaryd.wire.message import Message, mend_bare_error
from secondaryd.wire.name import is_within
from secondaryd.wire.rdata import canonical, is_meta
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.tsig import Signature, Tsig, TsigError

# What the next record is. A move is made by the zone's SOA, but for SECOND -> WHOLE, which any other record makes.
# In reply to IXFR, two equal SOA records may be an empty zone or an empty difference, so AXFR must say which.
#
#   OPENING -> SECOND -> WHOLE -> CLOSED
#      |          `----> REMOVING <-> ADDING -> CLOSED
#      `-> NOTHING_NEW
OPENING = 0
SECOND = 1
WHOLE = 2
REMOVING = 3
ADDING = 4
CLOSED = 5
NOTHING_NEW = 6
_NO_SOA = Record(b"\0", SOA, 0, b"")


class TransferReader:
    """A whole zone goes to `collector`; differences go to `edits`, as (adds, record), for the caller to take.
    `step_starts` has the index in `edits` at which each step begins, and is taken along with them.
    If the caller sets `patch`, the differences go straight there instead.

    None of it may be served before `done`. Raises PeerFault, or BrokenHistory.
    """

    def __init__(
        self,
        ident: int,
        origin: bytes,
        ours: int | None,
        newer_than: int | None,
        tsig: Tsig | None,
        collector: Collector,
    ) -> None:
        """`ours` is the serial in an IXFR request, and `tsig` what signed the request.

        A transfer whose serial is not newer than `ours`, or than `newer_than`, is not read.
        """
        self._ident, self._tsig, self._collector = ident, tsig, collector
        self._origin = self._inside = origin
        self._ours = self._reached = ours
        self._newer_than = newer_than if ours is None else ours
        self._state = OPENING
        self.patch: Patch | None = None
        self.edits: list[Edit] = []
        self.step_starts: list[int] = []
        self.soa = _NO_SOA
        self.serial = 0
        self.offered: int | None = None
        self.fleet: bytes | None = None
        self.incremental = False
        self.records = self.dropped = self.size = 0

    def is_done(self) -> bool:
        return self._state >= CLOSED

    def has_nothing_new(self) -> bool:
        return self._state == NOTHING_NEW

    def feed(self, wire: bytes) -> None:
        try:
            self._read(wire)
        except Malformed as error:
            raise PeerFault(f"malformed transfer: {error}", "malformed transfer") from None
        except TsigError as error:
            raise PeerFault(str(error), error.kind) from None

    def _read(self, wire: bytes) -> None:
        """No object is made of the message: in a cold start, that would cost more than reading its records."""
        reader = Reader(mend_bare_error(wire))
        ident = reader.u16()
        flags = reader.u16()
        questions = reader.u16()
        answers = reader.u16()
        others = reader.u16() + reader.u16()
        self._check_head(reader, ident, flags, questions)
        if flags & 15:
            self._refuse(wire)
        self.size += len(wire)
        for _ in range(answers):
            reader.advance()
            self.records += 1
            if self._state != NOTHING_NEW:
                self._take(reader)
        self._read_tail(reader, others)
        if self._state == OPENING:
            raise PeerFault("the transfer does not begin with the zone's SOA record")
        if self._state == NOTHING_NEW and not flags & AA:
            raise PeerFault("it is not authoritative for the zone")
        if self._state == CLOSED and self._tsig and self._tsig.unsigned:
            raise PeerFault("the transfer's last message is not signed with the TSIG key")

    def _check_head(self, reader: Reader, ident: int, flags: int, questions: int) -> None:
        if not flags & QR or flags & OPCODE_MASK or questions > 1 or (self._state == OPENING and ident != self._ident):
            raise PeerFault("its message is not a reply to our request")
        if questions:
            if reader.name().lower() != self._origin:
                raise PeerFault("its reply is for another zone")
            reader.skip(4)
        if flags & TC:
            raise PeerFault("a message of the transfer is truncated")

    def _read_tail(self, reader: Reader, count: int) -> None:
        """Of the other sections, only the expire timer and the signature matter."""
        signature = None
        for index in range(count):
            start = reader.at
            reader.advance()
            if reader.rtype == TSIG:
                if index != count - 1:
                    raise Malformed("misplaced TSIG record")
                signature = Signature.from_record(
                    Record(reader.owner, TSIG, reader.ttl, reader.rdata, reader.rclass), start
                )
            elif reader.rtype == OPT and reader.ttl >> 24:
                self._refuse(reader.data)
            elif reader.rtype == OPT and self.offered is None:
                self._read_options(Reader(reader.rdata))
        if self._tsig:
            self._tsig.verify(reader.data, signature)

    def _read_options(self, options: Reader) -> None:
        while options.remaining():
            code = options.u16()
            length = options.u16()
            if code == OPTION_EXPIRE and length == 4:
                self.offered = options.u32()
            elif code == OPTION_FLEET:
                start = options.at
                options.skip(length)
                self.fleet = options.data[start : options.at]
            else:
                options.skip(length)

    def _refuse(self, wire: bytes) -> None:
        message = Message.from_wire(wire)
        if self._tsig and message.signature:
            self._tsig.verify(wire, message.signature)
        raise Refusal("AXFR" if self._ours is None else "IXFR", message)

    def _take(self, reader: Reader) -> None:
        in_zone = reader.rclass == IN and (reader.owner is self._inside or is_within(reader.owner, self._origin))
        if in_zone:
            self._inside = reader.owner
        if in_zone and reader.rtype == SOA and len(reader.owner) == len(self._origin):
            self._move(Record(reader.owner, SOA, reader.ttl, reader.rdata))
        elif self._state == OPENING:
            raise PeerFault("the transfer does not begin with the zone's SOA record")
        elif self._state == CLOSED:
            raise PeerFault("records follow the closing SOA")
        elif not in_zone or reader.rtype == SOA or is_meta(reader.rtype):
            self.dropped += 1
        elif self.patch is not None:
            self.patch.add_one(self._state == ADDING, reader.owner, reader.rtype, reader.ttl, reader.rdata)
        elif self.incremental:
            self.edits.append((self._state == ADDING, (reader.owner, reader.rtype, reader.ttl, reader.rdata, IN)))
        else:
            if self._state == SECOND:
                self._begin_whole()
            self._collector.add(reader.owner, reader.rtype, reader.ttl, reader.rdata)

    def _begin_whole(self) -> None:
        self._state = WHOLE
        self._collector.add(self.soa.owner, SOA, self.soa.ttl, self.soa.rdata)

    def _move(self, soa: Record) -> None:
        serial = self.serial if soa.rdata == self.soa.rdata and self.records > 1 else Soa.from_rdata(soa.rdata).serial
        if self._state == OPENING:
            self.soa, self.serial = soa, serial
            self._state = SECOND if self._newer_than is None or is_newer(serial, self._newer_than) else NOTHING_NEW
        elif self._state == SECOND and self._ours is None:  # A zone that has nothing but its SOA (RFC 5936 §2.2)
            self._begin_whole()
            self._move(soa)
        elif self._state == WHOLE or (self._state == ADDING and self._reached == self.serial):
            if soa.rdata != self.soa.rdata and canonical(SOA, soa.rdata) != canonical(SOA, self.soa.rdata):
                text = f"the closing SOA (serial {serial}) differs from the opening one ({self.serial})"
                raise PeerFault(text, "the closing SOA differs from the opening one")
            self._state = CLOSED
        elif self._state == REMOVING:
            self._reached = serial
            self._state = ADDING
        elif self._state == CLOSED:
            raise PeerFault("records follow the closing SOA")
        elif serial != self._reached:
            raise BrokenHistory(f"the IXFR goes on from serial {serial}, not from {self._reached}")
        else:
            self.incremental = True
            self.step_starts.append(len(self.edits))
            self._state = REMOVING
