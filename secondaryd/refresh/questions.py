"""What we ask a primary, what we ask next when that fails, and how its serial is read from a reply. No I/O."""

from typing import NamedTuple

from secondaryd.content.errors import BrokenHistory
from secondaryd.peers.faults import Ignored, NoConnection, PeerFault
from secondaryd.refresh.faults import Refusal
from secondaryd.refresh.timers import SerialReply
from secondaryd.wire.constants import (
    AA,
    AXFR,
    BADVERS,
    FORMERR,
    IN,
    IXFR,
    NOTAUTH,
    NOTIMP,
    OPTION_EXPIRE,
    OPTION_FLEET,
    REFUSED,
    SOA,
)
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.message import HEADER, Edns, Message, Question
from secondaryd.wire.record import Malformed, Record, Soa

_ASK_FOR_TIMER = Edns(options=((OPTION_EXPIRE, b""), (OPTION_FLEET, b"")))
_TIMER_OPT = _ASK_FOR_TIMER.to_record().to_wire()
_NAMES = {SOA: "SOA query", IXFR: "IXFR", AXFR: "AXFR"}


class Method(NamedTuple):
    """One way of asking: SOA, IXFR or AXFR, with or without EDNS."""

    rtype: int
    edns: bool = True


def question(origin: bytes, rtype: int, *, edns: bool, ours: Record | None = None) -> Message:
    """An SOA, AXFR or IXFR query; the last carries our SOA."""
    return Message(
        question=Question(origin, rtype), authority=[ours] if ours else [], edns=_ASK_FOR_TIMER if edns else None
    )


def transfer_request(ident: int, origin: bytes, method: Method, ours: Record | None) -> bytes:
    """What `question` would give, but uncompressed, and quickly enough for the many zones of a cold start."""
    head = HEADER.pack(ident, 0, 1, 0, ours is not None, method.edns)
    tail = (ours.to_wire() if ours else b"") + _TIMER_OPT * method.edns
    return b"%b%b\0%c\0\1%b" % (head, origin, method.rtype, tail)


def next_for_serial(failed: Method, cause: Exception, *, may_use_ixfr: bool, has_failed_before: bool) -> Method | None:
    """A primary that takes no queries still shows its serial in the first message of a transfer.

    SERVFAIL never leads there: it is how a secondary says that its copy has expired, and one that handed the copy
    out all the same would renew us for ever. Nor does one silence, which may be a lost packet.
    """
    if dislikes_edns(failed, cause):
        return Method(failed.rtype, edns=False)
    if failed.rtype == IXFR:
        return None if isinstance(cause, NoConnection) else Method(AXFR)
    refused = isinstance(cause, Refusal) and cause.rcode in (REFUSED, NOTAUTH, NOTIMP, FORMERR)
    if failed.rtype == SOA and (refused or (isinstance(cause, Ignored) and has_failed_before)):
        return Method(IXFR if may_use_ixfr else AXFR)
    return None


def next_for_transfer(failed: Method, cause: Exception, *, takes_edns: bool) -> Method | None:
    """AXFR follows any IXFR that the primary spoiled. It is no cure for our own store, or for a dead primary."""
    if dislikes_edns(failed, cause):
        return Method(failed.rtype, edns=False)
    if failed.rtype == IXFR and isinstance(cause, PeerFault | BrokenHistory) and not isinstance(cause, NoConnection):
        return Method(AXFR, takes_edns)
    return None


def dislikes_edns(failed: Method, cause: Exception) -> bool:
    """Without EDNS we get no expire timer, so a time-out or SERVFAIL must never lead to that."""
    if not (failed.edns and isinstance(cause, Refusal)):
        return False
    dislikes_ixfr = failed.rtype == IXFR and cause.speaks_edns
    return cause.rcode == BADVERS or (cause.rcode in (FORMERR, NOTIMP) and not dislikes_ixfr)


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
                return SerialReply(Soa.from_rdata(record.rdata).serial, asked_at, offered(reply), fleet)
            except Malformed as error:
                raise PeerFault(str(error)) from None
    raise PeerFault("its answer lacks the zone's SOA record")
