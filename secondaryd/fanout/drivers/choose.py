"""The driver for a cache's protocol."""

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import Driver, KnownZones
from secondaryd.fanout.drivers.command import CommandDriver
from secondaryd.fanout.drivers.knot import KnotDriver
from secondaryd.fanout.drivers.native import ExpireDriver
from secondaryd.fanout.drivers.recursor import RecursorDriver
from secondaryd.fanout.drivers.rndc import RndcDriver
from secondaryd.fanout.drivers.unbound import UnboundDriver
from secondaryd.peers.peer import Peers

NEED_ADDITIONAL = frozenset({"knot-resolver", "dnsdist", "command"})  # They keep additional sections.
NEED_ALIASES = NEED_ADDITIONAL | {"pdns-recursor"}


def driver_for(
    cache: CacheSettings, opcode: int, zones: KnownZones | None = None, peers: Peers | None = None
) -> Driver:
    """Outside the daemon there are no `zones` or `peers` to give."""
    zones = zones or KnownZones()
    peers = peers or Peers()
    match cache.protocol:
        case "expire":
            return ExpireDriver(cache, opcode, peers)
        case "unbound":
            return UnboundDriver(cache, zones, peers)
        case "pdns-recursor":
            return RecursorDriver(cache, zones, peers)
        case "rndc":
            return RndcDriver(cache, peers)
        case "knot-resolver":
            return KnotDriver(cache, zones, peers)
        case "dnsdist":
            from secondaryd.fanout.drivers.dnsdist import DnsdistDriver  # Only it needs libsodium.

            return DnsdistDriver(cache, zones, peers)
        case "command":
            return CommandDriver(cache, zones)
