"""Ways in which a peer lets us down. Each ends one request to one peer, and nothing else."""

from enum import Enum, auto

from secondaryd.errors import SecondarydError
from secondaryd.wire.constants import NOTAUTH, OPTION_EDE, OPTION_FLEET, SERVFAIL
from secondaryd.wire.ede import EDE_NOT_AUTHORITATIVE, ExtendedError, outcome_in_words
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.message import Message


class PeerFault(SecondarydError):
    """Its reply is no use."""


class NoConnection(PeerFault):
    """No connection could be made, so no other kind of request would fare better."""


class Ignored(PeerFault):
    """It took the connection, and then closed it or stayed silent before any of the reply."""


class PossiblyBusy(PeerFault):
    """It answered a transfer request with SERVFAIL, as BIND does when its transfers-out quota is used up."""


class Inability(Enum):
    """A server's own word that it cannot serve a zone."""

    LOADING = auto()
    LASTING = auto()


class Refusal(PeerFault):
    """It answered with an error code."""

    def __init__(self, what: str, reply: Message) -> None:
        kind = f"{what} answered with {outcome_in_words(reply, with_text=False)}"
        super().__init__(f"{what} answered with {outcome_in_words(reply)}{_hint(reply)}", kind)
        self.rcode = reply.rcode
        self.speaks_edns = reply.edns is not None
        self.inability = _inability(reply)


def _hint(reply: Message) -> str:
    """Knot DNS 3.5 gives a bare NOTAUTH for a key that it lacks. A signed reply shows that the key is not the cause."""
    if reply.rcode != NOTAUTH or reply.signature or reply.option(OPTION_EDE) is not None:
        return ""
    return " (it may lack the zone, or not accept our TSIG key or address)"


def _inability(reply: Message) -> Inability | None:
    """A plain refusal may be meant for us alone."""
    error = ExtendedError.from_message(reply)
    if reply.rcode == SERVFAIL:
        return Inability.LOADING if FleetOption.from_wire(reply.option(OPTION_FLEET)).is_loading else Inability.LASTING
    return Inability.LASTING if error and error.code == EDE_NOT_AUTHORITATIVE else None
