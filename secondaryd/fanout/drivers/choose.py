"""The driver for a cache's protocol."""

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import Driver, KnownZones
from secondaryd.fanout.drivers.command import CommandDriver
from secondaryd.fanout.drivers.knot import KnotDriver
from secondaryd.fanout.drivers.native import ExpireDriver
from secondaryd.fanout.drivers.recursor import RecursorDriver
from secondaryd.fanout.drivers.rndc import RndcDriver
from secondaryd.fanout.drivers.unbound import UnboundDriver

NEED_ADDITIONAL = frozenset({"knot-resolver", "dnsdist", "command"})  # They keep additional sections.
NEED_ALIASES = NEED_ADDITIONAL | {"pdns-recursor"}


def driver_for(cache: CacheSettings, opcode: int, zones: KnownZones | None = None) -> Driver:
    zones = zones or KnownZones()
    match cache.protocol:
        case "expire":
            return ExpireDriver(cache, opcode)
        case "unbound":
            return UnboundDriver(cache, zones)
        case "pdns-recursor":
            return RecursorDriver(cache, zones)
        case "rndc":
            return RndcDriver(cache)
        case "knot-resolver":
            return KnotDriver(cache, zones)
        case "dnsdist":
            from secondaryd.fanout.drivers.dnsdist import DnsdistDriver  # Only it needs libsodium.

            return DnsdistDriver(cache, zones)
        case "command":
            return CommandDriver(cache, zones)
