"""Replies of a primary that are of no use to refresh."""

from secondaryd.peers.faults import PeerFault
from secondaryd.wire.ede import outcome_in_words
from secondaryd.wire.message import Message


class Lagging(PeerFault):
    """Its serial is older than ours. For a moment after each change, that is usual among several primaries."""

    general_kind = "its serial is older than ours"


class Refusal(PeerFault):
    """It answered with an error code."""

    def __init__(self, what: str, reply: Message) -> None:
        kind = f"{what} answered with {outcome_in_words(reply, with_text=False)}"
        super().__init__(f"{what} answered with {outcome_in_words(reply)}", kind)
        self.rcode = reply.rcode
        self.speaks_edns = reply.edns is not None
