"""`secondaryd flush --between`: what a change from one zone file to another would send."""

import time
from pathlib import Path

from secondaryd.cli.flush.direct import Targets
from secondaryd.config.caches import CacheSettings
from secondaryd.content.masterfile.read import read_zone
from secondaryd.errors import SecondarydError
from secondaryd.fanout.drivers.base import FlushBatch, KnownZones
from secondaryd.fanout.drivers.choose import driver_for
from secondaryd.fanout.manual import flush_for
from secondaryd.fanout.plan.aliases import AliasIndex, IndexFull
from secondaryd.fanout.plan.denials import itemized
from secondaryd.fanout.plan.flush import Flush, capped, whole_zone
from secondaryd.fanout.plan.needs import needs
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.net.address import Endpoint
from secondaryd.store.data.diff import change_between
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import OPCODE
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record


def preview(zone: str, old_file: Path, new_file: Path, targets: Targets) -> list[Outcome]:
    origin = flush_for(FlushRequest(zone)).name
    include_dir = targets.include_dir(origin)
    old = _records(old_file, origin, include_dir)
    new = _records(new_file, origin, include_dir)
    names = {name for record in new for name in ancestors(record.owner.lower())}
    change = change_between(origin, old, new)
    exact = needs(change, names.__contains__, wall=time.time()) if set(old) != set(new) else []
    zones, protocol = _OneZone(origin, new), targets.protocol or "expire"
    outcomes = []
    for cache in targets.caches() or [CacheSettings(protocol, Endpoint("", 0), protocol, command=(protocol,))]:
        flushes = exact if cache.protocol == "expire" else itemized(change, exact)
        batch = FlushBatch(origin, capped(flushes, origin, cache.max_backlog), change.new_soa)
        outcomes.append(Outcome(cache.name, "planned", "", tuple(driver_for(cache, OPCODE, zones).describe(batch))))
    return outcomes


class _OneZone(KnownZones):
    def __init__(self, origin: bytes, records: list[Record]) -> None:
        self._origin, self._records = origin, records

    def aliases(self, batch: FlushBatch, *, additional: bool = False) -> list[Flush]:
        index = AliasIndex()
        try:
            index.update(self._origin, (), self._records, additional=additional)
        except IndexFull:
            return [whole_zone(self._origin, 0)]
        return index.leading_into(batch.flushes, self._origin.__eq__, additional=additional)


def _records(path: Path, origin: bytes, include_dir: Path | None) -> list[Record]:
    records = list(read_zone(path, origin, include_dir))
    if not any(record.rtype == SOA and record.owner.lower() == origin for record in records):
        raise SecondarydError(f"{path} has no SOA record for the zone")
    return records
