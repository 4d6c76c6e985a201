"""Replies of a primary that are of no use to refresh."""

from secondaryd.peers.faults import PeerFault


class Lagging(PeerFault):
    """Its serial is older than ours. For a moment after each change, that is usual among several primaries."""

    general_kind = "its serial is older than ours"
