"""Asking another server for a zone's serial, and reading its reply. No I/O."""

from typing import NamedTuple

from secondaryd.peers.faults import PeerFault, Refusal
from secondaryd.wire.constants import AA, AXFR, IN, IXFR, OPTION_EXPIRE, OPTION_FLEET, SOA
from secondaryd.wire.fleet import NOT_GIVEN, FleetOption
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Malformed, Record, Soa

ASK_FOR_TIMER = Edns(options=((OPTION_EXPIRE, b""), (OPTION_FLEET, b"")))
_NAMES = {SOA: "SOA query", IXFR: "IXFR", AXFR: "AXFR"}


class SerialReply(NamedTuple):
    """A primary vouching for a serial: when we asked, and the EXPIRE option's value if it gave one."""

    serial: int
    asked_at: float
    offered: int | None
    fleet: FleetOption = NOT_GIVEN
    soa: Record | None = None


def question(origin: bytes, rtype: int, *, edns: bool, ours: Record | None = None) -> Message:
    """An SOA, AXFR or IXFR query; the last carries our SOA."""
    return Message(
        question=Question(origin, rtype), authority=[ours] if ours else [], edns=ASK_FOR_TIMER if edns else None
    )


def offered(reply: Message) -> int | None:
    value = reply.option(OPTION_EXPIRE)
    return int.from_bytes(value) if value is not None and len(value) == 4 else None


def serial_in(reply: Message, origin: bytes, asked_at: float, rtype: int = SOA) -> SerialReply:
    """Only NOERROR, AA and the zone's own SOA in the answer section count. Raises PeerFault."""
    if reply.rcode:
        raise Refusal(_NAMES[rtype], reply)
    if not reply.flags & AA and (rtype == SOA or len(reply.answer) < 2):  # Not every server sets it on transfers.
        raise PeerFault("it is not authoritative for the zone")
    for record in reply.answer:
        if (record.rtype, record.rclass) == (SOA, IN) and record.owner.lower() == origin:
            try:
                fleet = FleetOption.from_wire(reply.option(OPTION_FLEET))
                return SerialReply(Soa.from_rdata(record.rdata).serial, asked_at, offered(reply), fleet, record)
            except Malformed as error:
                raise PeerFault(str(error)) from None
    raise PeerFault("its answer lacks the zone's SOA record")
