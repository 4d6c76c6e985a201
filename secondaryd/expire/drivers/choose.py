"""The driver for a cache's protocol."""

from secondaryd.config.caches import Cache
from secondaryd.expire.drivers.base import Driver
from secondaryd.expire.drivers.native import ExpireDriver
from secondaryd.expire.drivers.recursor import FindAliases, RecursorDriver
from secondaryd.expire.drivers.rndc import RndcDriver
from secondaryd.expire.drivers.unbound import UnboundDriver


def driver_for(cache: Cache, opcode: int, find_aliases: FindAliases = lambda _: ()) -> Driver:
    match cache.protocol:
        case "expire":
            return ExpireDriver(cache, opcode)
        case "unbound":
            return UnboundDriver(cache)
        case "pdns-recursor":
            return RecursorDriver(cache, find_aliases)
        case "rndc":
            return RndcDriver(cache)
