"""What we ask a primary, and what we ask next when that fails. No I/O."""

from typing import NamedTuple

from secondaryd.config.remotes import Remote
from secondaryd.content.errors import BrokenHistory
from secondaryd.peers.faults import Ignored, NoConnection, PeerFault, Refusal
from secondaryd.peers.serials import ASK_FOR_TIMER
from secondaryd.wire.constants import (
    AXFR,
    BADVERS,
    FORMERR,
    IXFR,
    NOTAUTH,
    NOTIMP,
    REFUSED,
    SOA,
)
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.message import HEADER
from secondaryd.wire.record import Record

_TIMER_OPT = ASK_FOR_TIMER.to_record().to_wire()


class Method(NamedTuple):
    """One way of asking: SOA, IXFR or AXFR, with or without EDNS."""

    rtype: int
    edns: bool = True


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


def require_readable(fleet: FleetOption, primary: Remote) -> None:
    """What a followed primary says and we cannot read may be a rollback. Raises PeerFault."""
    if fleet.fault and primary.follow_rollback:
        raise PeerFault(f"its fleet option is malformed: {fleet.fault}", "its fleet option is malformed")
