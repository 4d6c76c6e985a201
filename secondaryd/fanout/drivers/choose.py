"""The driver for a cache's protocol."""

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import Driver
from secondaryd.fanout.drivers.native import ExpireDriver
from secondaryd.fanout.drivers.recursor import FindAliases, RecursorDriver
from secondaryd.fanout.drivers.rndc import RndcDriver
from secondaryd.fanout.drivers.unbound import UnboundDriver


def driver_for(cache: CacheSettings, opcode: int, find_aliases: FindAliases = lambda _: ()) -> Driver:
    match cache.protocol:
        case "expire":
            return ExpireDriver(cache, opcode)
        case "unbound":
            return UnboundDriver(cache)
        case "pdns-recursor":
            return RecursorDriver(cache, find_aliases)
        case "rndc":
            return RndcDriver(cache)
