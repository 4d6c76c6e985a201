"""Ways in which a primary lets us down. Each ends one request to one primary, and nothing else."""

from secondaryd.errors import SecondarydError
from secondaryd.wire.ede import outcome_in_words
from secondaryd.wire.message import Message


class PrimaryFault(SecondarydError):
    """Its reply is no use."""


class NoConnection(PrimaryFault):
    """No connection could be made, so no other kind of request would fare better."""


class Ignored(PrimaryFault):
    """It took the connection, and then closed it or stayed silent before any of the reply."""


class PossiblyBusy(PrimaryFault):
    """It answered a transfer request with SERVFAIL, as BIND does when its transfers-out quota is used up."""


class Lagging(PrimaryFault):
    """Its serial is older than ours. For a moment after each change, that is usual among several primaries."""


class Refusal(PrimaryFault):
    """It answered with an error code."""

    def __init__(self, what: str, reply: Message) -> None:
        super().__init__(f"{what} answered with {outcome_in_words(reply)}")
        self.rcode, self.speaks_edns = reply.rcode, reply.edns is not None
