"""`secondaryd expire --between`: what a change from one zone file to another would send."""

from pathlib import Path

from secondaryd.cli.expire.direct import Targets
from secondaryd.config.caches import CacheSettings
from secondaryd.errors import SecondarydError
from secondaryd.fanout.aliases import AliasIndex, IndexFull
from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.drivers.choose import driver_for
from secondaryd.fanout.flush import capped
from secondaryd.fanout.manual import flush_for
from secondaryd.fanout.plan import needs
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.net.address import Endpoint
from secondaryd.store.diff import change_between
from secondaryd.wire.constants import SOA
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record
from secondaryd.zone.masterfile.read import read_zone


def preview(zone: str, old_file: Path, new_file: Path, targets: Targets) -> list[Outcome]:
    origin = flush_for(FlushRequest(zone)).name
    old, new = _records(old_file, origin), _records(new_file, origin)
    names = {name for record in new for name in ancestors(record.owner.lower())}
    change = change_between(origin, old, new)
    flushes = needs(change, names.__contains__) if set(old) != set(new) else []

    def find_aliases(batch: FlushBatch) -> list[bytes]:
        index = AliasIndex()
        try:
            index.update(origin, (), new)
        except IndexFull:
            return [origin]
        return index.leading_into(batch.flushes, origin.__eq__)

    protocol, opcode = targets.protocol or "expire", targets.opcode()
    outcomes = []
    for cache in targets.caches() or [CacheSettings(protocol, Endpoint("", 0), protocol)]:
        batch = FlushBatch(origin, capped(flushes, origin, cache.max_backlog), change.new_soa)
        outcomes.append(
            Outcome(cache.name, "planned", "", tuple(driver_for(cache, opcode, find_aliases).describe(batch)))
        )
    return outcomes


def _records(path: Path, origin: bytes) -> list[Record]:
    records = list(read_zone(path, origin))
    if not any(record.rtype == SOA and record.owner.lower() == origin for record in records):
        raise SecondarydError(f"{path} has no SOA record for the zone")
    return records
