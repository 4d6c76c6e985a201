"""The commands that flush Unbound, given how it is set up. No I/O.

Unbound's cached answers point to shared RRsets. `flush_type` deletes an RRset, and so every answer that uses it, under
whatever name. Each denial uses the SOA record of the zone that gave it. `flush_zone` only marks entries as expired,
and an answer outside its subtree is used again as soon as the RRsets that it points to have been fetched again.
"""

import re
from typing import NamedTuple

from secondaryd.fanout.drivers.base import FlushBatch, KnownZones
from secondaryd.fanout.drivers.stock import escaped, widened
from secondaryd.fanout.plan.flush import Flush
from secondaryd.wire.constants import AAAA, DNAME, NS, NSEC, NSEC3, SOA, A
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import ROOT, parent

MAX_SCANS = 16  # Each flush_zone walks Unbound's whole cache, so past this many one for the apex is kinder.
CACHEDB_OPTION = (1, 21)  # Earlier versions do not know the option +c.
# load_cache says "ok" even if it changes nothing, so it is used only between versions on which it was seen to work.
LOADS_APEX_NSEC = [(1, minor) for minor in range(17, 27)]


class UnboundSetup(NamedTuple):
    """What its `status` command says."""

    version: tuple[int, ...] = ()
    modules: tuple[str, ...] = ()
    pid: str = ""

    @staticmethod
    def from_status(text: str) -> "UnboundSetup | None":
        version = re.search(r"^version: (\d{1,4})\.(\d{1,4})\.(\d{1,4})", text, re.MULTILINE | re.ASCII)
        modules = re.search(r"^modules: \d+ \[([\w ]{0,200})\]", text, re.MULTILINE | re.ASCII)
        pid = re.search(r"\(pid (\d+)\)", text)
        if not version or not modules:
            return None
        return UnboundSetup(tuple(map(int, version.groups())), tuple(modules[1].split()), pid[1] if pid else "")

    def to_text(self) -> str:
        return f"Unbound {'.'.join(map(str, self.version))} ({' '.join(self.modules)})"


def commands_for(batch: FlushBatch, setup: UnboundSetup, zones: KnownZones, most_rrsets: float) -> list[str]:
    """Proofs go before the data that they deny, and SOA records last, so that nothing old is rebuilt in between."""
    flushes = [flush for flush in batch.flushes if not flush.incidental]
    has_cachedb = "cachedb" in setup.modules
    # Denials in a cachedb do not go with the SOA. They go only if flush_zone meets them in memory.
    wide = [flush for flush in widened(batch) if _needs_scan(flush) or (has_cachedb and flush.scope)]
    trees = list(dict.fromkeys(flush.name for flush in wide))
    # Without its DNAME, the aliases that were made from it fail validation. The subtree takes both at once.
    rrsets = [(flush.name, flush.rtype) for flush in flushes if flush.scope == Scope.RRSET and flush.rtype != DNAME]
    if batch.origin and (len(trees) > MAX_SCANS or len(rrsets) > most_rrsets):
        trees, rrsets = [batch.origin], rrsets * (len(rrsets) <= most_rrsets)
    if "dns64" in setup.modules:
        rrsets += [(name, AAAA) for name, rtype in rrsets if rtype == A]
    rrsets.sort(key=lambda rrset: rrset[1] not in (NSEC, NSEC3))
    rrsets += [(name, SOA) for name in _deniers(batch, flushes, trees, zones)]
    option = "+c " if has_cachedb and setup.version >= CACHEDB_OPTION else ""
    commands = [f"flush_zone {option}{escaped(name)}" for name in trees]
    if batch.origin and (batch.origin, NSEC) in rrsets and batch.origin not in trees:
        is_known = not setup.version or setup.version[:2] in LOADS_APEX_NSEC
        commands.append(
            _displace_apex_nsec(batch.origin) if is_known else f"flush_zone {option}{escaped(batch.origin)}"
        )
    return commands + [f"flush_type {option}{escaped(name)} TYPE{rtype}" for name, rtype in dict.fromkeys(rrsets)]


def _needs_scan(flush: Flush) -> bool:
    return flush.scope == Scope.SUBTREE or (flush.scope == Scope.NAME and not flush.itemized)


def _deniers(batch: FlushBatch, flushes: list[Flush], trees: list[bytes], zones: KnownZones) -> list[bytes]:
    """The zones whose denials may now be false: this one, its children that moved, and the parent of a whole zone."""
    found = [flush.name for flush in flushes if flush.scope == Scope.SUBTREE and flush.rtype in (NS, SOA)]
    if batch.origin and (trees or any(flush.denied or flush.scope for flush in flushes)):
        found.append(batch.origin)
    came_or_went = [flush.name for flush in flushes if flush.cause and flush.name != ROOT]
    return found + [above for name in came_or_went if (above := zones.holder(parent(name)))]


def _displace_apex_nsec(origin: bytes) -> str:
    """flush_type misses the NSEC record at an apex, which is filed apart, so another is loaded in its place.

    That one is marked as bogus, so it is never used and the next one fetched replaces it. The numbers are the TTL,
    the counts of records and signatures, the highest trust, and that mark.
    """
    name = escaped(origin)
    rrset = f";rrset nsec_apex 2 1 0 12 1\n{name} 2 IN NSEC {name} SOA"
    return f"load_cache\nSTART_RRSET_CACHE\n{rrset}\nEND_RRSET_CACHE\nSTART_MSG_CACHE\nEND_MSG_CACHE\nEOF"
