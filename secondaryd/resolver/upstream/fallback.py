"""How to ask a server again after it has failed, in case it was our way of asking that it could not take. No I/O."""

from typing import Final, NamedTuple

from secondaryd.wire.constants import AA, NOERROR, RA, SERVFAIL
from secondaryd.wire.message import Message

# How much of EDNS a query uses.
NO_EDNS: Final = 0
PLAIN_EDNS: Final = 1
EDNS_OPTIONS: Final = 2

MAX_TRIES: Final = 4  # At one server, for one question to one zone.


class QueryStyle(NamedTuple):
    edns: int = EDNS_OPTIONS
    tcp: bool = False
    recurse: bool = False


USUAL_STYLE: Final = QueryStyle()


def after_silence(style: QueryStyle, tries: int, proven: int) -> QueryStyle | None:
    """`proven` is the most EDNS that the server has lately answered. A silence at that level is only a loss."""
    if tries == 1:
        return QueryStyle(min(style.edns, max(proven, PLAIN_EDNS)))
    if tries == 2:  # Perhaps it is only datagrams that do not get through.
        return QueryStyle(min(style.edns, PLAIN_EDNS), tcp=True)
    return QueryStyle(NO_EDNS) if tries < MAX_TRIES and proven == NO_EDNS else None


def after_bad_reply(style: QueryStyle, tries: int, proven: int, reply: Message) -> QueryStyle | None:
    """For an error, an empty reply, or a referral that leads nowhere."""
    if tries >= MAX_TRIES:
        return None
    if style.edns == EDNS_OPTIONS != proven:
        return style._replace(edns=PLAIN_EDNS)
    if tries == 1 and (reply.rcode == SERVFAIL or (reply.rcode == NOERROR and not reply.authority)):
        return style  # Such faults often pass at once.
    if reply.flags & (AA | RA) == RA and not style.recurse:  # The zone is delegated to a resolver.
        return style._replace(recurse=True)
    if reply.rcode != NOERROR and reply.edns is None and style.edns > proven == NO_EDNS:
        return style._replace(edns=NO_EDNS)
    return None
