"""What we ask a primary, and how its word on a serial is read."""

from secondaryd.transfer.refresh.faults import PrimaryFault, Refusal
from secondaryd.transfer.refresh.timers import SerialReply
from secondaryd.wire.constants import AA, IN, OPTION_EXPIRE, SOA
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Malformed, Record, Soa

_ASK_FOR_TIMER = Edns(options=((OPTION_EXPIRE, b""),))


def question(origin: bytes, rtype: int, *, edns: bool, ours: Record | None = None) -> Message:
    """An SOA, AXFR or IXFR query; the last carries our SOA."""
    return Message(
        question=Question(origin, rtype), authority=[ours] if ours else [], edns=_ASK_FOR_TIMER if edns else None
    )


def offered(reply: Message) -> int | None:
    value = reply.option(OPTION_EXPIRE)
    return int.from_bytes(value) if value is not None and len(value) == 4 else None


def word_in(reply: Message, origin: bytes, asked_at: float) -> SerialReply:
    """Only NOERROR, AA and the zone's own SOA in the answer section count."""
    if reply.rcode:
        raise Refusal("SOA query", reply)
    if not reply.flags & AA:
        raise PrimaryFault("it is not authoritative for the zone")
    for record in reply.answer:
        if (record.rtype, record.rclass) == (SOA, IN) and record.owner.lower() == origin:
            try:
                return SerialReply(Soa.from_rdata(record.rdata).serial, asked_at, offered(reply))
            except Malformed as error:
                raise PrimaryFault(str(error)) from None
    raise PrimaryFault("its answer lacks the zone's SOA record")
