"""Ways in which a peer lets us down. Each ends one request to one peer, and nothing else."""

from secondaryd.errors import SecondarydError


class PeerFault(SecondarydError):
    """Its reply is no use."""


class NoConnection(PeerFault):
    """No connection could be made, so no other kind of request would fare better."""


class Ignored(PeerFault):
    """It took the connection, and then closed it or stayed silent before any of the reply."""


class PossiblyBusy(PeerFault):
    """It answered a transfer request with SERVFAIL, as BIND does when its transfers-out quota is used up."""
