"""Reads an AXFR (RFC 5936) or IXFR (RFC 1995) response, one message at a time. No I/O."""

from secondaryd.store.collector import Collector
from secondaryd.transfer.refresh.faults import PrimaryFault, Refusal
from secondaryd.transfer.refresh.questions import offered
from secondaryd.wire.constants import AA, IN, QR, SOA, TC
from secondaryd.wire.message import Message, mend_bare_error
from secondaryd.wire.name import is_within
from secondaryd.wire.rdata import canonical, is_meta
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed, Record, Soa
from secondaryd.wire.serial import is_newer
from secondaryd.wire.tsig import Key, Tsig, TsigError
from secondaryd.zone.errors import BrokenHistory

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


class TransferReader:
    """A whole zone goes to `collector`; differences go to `edits`, as (adds, record), for the caller to take.

    None of it may be served before `done`. Raises PrimaryFault, or BrokenHistory.
    """

    def __init__(self, request: Message, key: Key | None, collector: Collector, newer_than: int | None = None) -> None:
        """A transfer whose serial is not newer than `newer_than`, or than the one in an IXFR request, is not read."""
        assert request.question
        self._request = request
        self._origin = self._inside = request.question.name
        self._ours = Soa.from_rdata(request.authority[0].rdata).serial if request.authority else None
        self._newer_than = newer_than if self._ours is None else self._ours
        self._tsig = Tsig(key) if key else None
        self._collector = collector
        self._state = OPENING
        self._reached = self._ours
        self.edits: list[tuple[bool, Record]] = []
        self.soa = Record(self._origin, SOA, 0, b"")
        self.serial = 0
        self.offered: int | None = None
        self.incremental = False
        self.records = self.dropped = self.size = 0

    def request(self) -> bytes:
        wire = self._request.to_wire()
        return self._tsig.sign(wire) if self._tsig else wire

    def is_done(self) -> bool:
        return self._state >= CLOSED

    def has_nothing_new(self) -> bool:
        return self._state == NOTHING_NEW

    def feed(self, wire: bytes) -> None:
        try:
            self._read(wire)
        except Malformed as error:
            raise PrimaryFault(f"malformed transfer: {error}") from None
        except TsigError as error:
            raise PrimaryFault(str(error)) from None

    def _read(self, wire: bytes) -> None:
        reader = Reader(mend_bare_error(wire))
        message, count = Message.read_head(reader)
        self._check_head(message)
        self.size += len(wire)
        for _ in range(count):
            reader.advance()
            self.records += 1
            if not message.rcode and self._state != NOTHING_NEW:
                self._take(reader)
        message.read_tail(reader)
        if self._tsig and (message.signature or not message.rcode):
            self._tsig.verify(wire, message.signature)
        if message.rcode:
            raise Refusal("AXFR" if self._ours is None else "IXFR", message)
        if self._state == OPENING:
            raise PrimaryFault("the transfer does not begin with the zone's SOA record")
        if self._state == NOTHING_NEW and not message.flags & AA:
            raise PrimaryFault("it is not authoritative for the zone")
        if self._state == CLOSED and self._tsig and self._tsig.unsigned:
            raise PrimaryFault("the transfer's last message is not signed with the TSIG key")
        if self.offered is None:
            self.offered = offered(message)

    def _check_head(self, message: Message) -> None:
        if not message.flags & QR or message.opcode or (self._state == OPENING and message.id != self._request.id):
            raise PrimaryFault("its message is not a reply to our request")
        if message.question and message.question.name.lower() != self._origin:
            raise PrimaryFault("its reply is for another zone")
        if message.flags & TC:
            raise PrimaryFault("a message of the transfer is truncated")

    def _take(self, reader: Reader) -> None:
        in_zone = reader.rclass == IN and (reader.owner is self._inside or is_within(reader.owner, self._origin))
        if in_zone:
            self._inside = reader.owner
        if in_zone and reader.rtype == SOA and len(reader.owner) == len(self._origin):
            self._move(Record(reader.owner, SOA, reader.ttl, reader.rdata))
        elif self._state == OPENING:
            raise PrimaryFault("the transfer does not begin with the zone's SOA record")
        elif self._state == CLOSED:
            raise PrimaryFault("records follow the closing SOA")
        elif not in_zone or reader.rtype == SOA or is_meta(reader.rtype):
            self.dropped += 1
        elif self.incremental:
            self.edits.append((self._state == ADDING, Record(reader.owner, reader.rtype, reader.ttl, reader.rdata)))
        else:
            if self._state == SECOND:
                self._begin_whole()
            self._collector.add(reader.owner, reader.rtype, reader.ttl, reader.rdata)

    def _begin_whole(self) -> None:
        self._state = WHOLE
        self._collector.add(self.soa.owner, SOA, self.soa.ttl, self.soa.rdata)

    def _move(self, soa: Record) -> None:
        serial = Soa.from_rdata(soa.rdata).serial
        if self._state == OPENING:
            self.soa, self.serial = soa, serial
            self._state = SECOND if self._newer_than is None or is_newer(serial, self._newer_than) else NOTHING_NEW
        elif self._state == SECOND and self._ours is None:  # A zone that has nothing but its SOA (RFC 5936 §2.2)
            self._begin_whole()
            self._move(soa)
        elif self._state == WHOLE or (self._state == ADDING and self._reached == self.serial):
            if canonical(SOA, soa.rdata) != canonical(SOA, self.soa.rdata):
                raise PrimaryFault(f"the closing SOA (serial {serial}) differs from the opening one ({self.serial})")
            self._state = CLOSED
        elif self._state == REMOVING:
            self._reached = serial
            self._state = ADDING
        elif self._state == CLOSED:
            raise PrimaryFault("records follow the closing SOA")
        elif serial != self._reached:
            raise BrokenHistory(f"the IXFR goes on from serial {serial}, not from {self._reached}")
        else:
            self.incremental = True
            self._state = REMOVING
