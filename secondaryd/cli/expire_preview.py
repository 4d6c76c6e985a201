"""`secondaryd expire --between`: what a change from one zone file to another would send."""

from pathlib import Path

from secondaryd.cli.expire_direct import Targets
from secondaryd.config.caches import Cache
from secondaryd.errors import SecondarydError
from secondaryd.expire.aliases import AliasIndex, IndexFull
from secondaryd.expire.drivers.base import Batch
from secondaryd.expire.drivers.choose import driver_for
from secondaryd.expire.flush import capped
from secondaryd.expire.manual import flush_for
from secondaryd.expire.message import OPCODE
from secondaryd.expire.plan import needs
from secondaryd.expire.request import Outcome, Request
from secondaryd.net.address import Endpoint
from secondaryd.wire.constants import SOA
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record
from secondaryd.zone.diff import change_between
from secondaryd.zone.masterfile.read import read_zone


def preview(zone: str, old_file: Path, new_file: Path, targets: Targets) -> list[Outcome]:
    origin = flush_for(Request(zone)).name
    old, new = _records(old_file, origin), _records(new_file, origin)
    names = {name for record in new for name in ancestors(record.owner.lower())}
    change = change_between(origin, old, new)
    flushes = needs(change, names.__contains__) if set(old) != set(new) else []

    def find_aliases(batch: Batch) -> list[bytes]:
        index = AliasIndex()
        try:
            index.update(origin, (), new)
        except IndexFull:
            return [origin]
        return index.leading_into(batch.flushes, origin.__eq__)

    protocol = targets.protocol or "expire"
    outcomes = []
    for cache in targets.caches() or [Cache(protocol, Endpoint("", 0), protocol)]:
        batch = Batch(origin, capped(flushes, origin, cache.max_backlog), change.new_soa)
        outcomes.append(
            Outcome(cache.name, "planned", "", tuple(driver_for(cache, OPCODE, find_aliases).describe(batch)))
        )
    return outcomes


def _records(path: Path, origin: bytes) -> list[Record]:
    records = list(read_zone(path, origin))
    if not any(record.rtype == SOA and record.owner.lower() == origin for record in records):
        raise SecondarydError(f"{path} has no SOA record for the zone")
    return records
