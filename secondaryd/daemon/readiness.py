"""Whether this server should be given traffic."""

from secondaryd import log
from secondaryd.catalog.following import Catalogs
from secondaryd.content.produced import Mark
from secondaryd.peers.faults import Inability
from secondaryd.report.readable import plural
from secondaryd.runtime.pace import Pace, chunks
from secondaryd.store.errors import StoreError
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.serial import is_newer
from secondaryd.wire.text import name_to_text
from secondaryd.zones.state import ZoneState
from secondaryd.zones.table import ZoneTable

_DRAINED = b"drained"
GRACE = 2  # Seconds from a zone's expiry in which its upstream may yet say that it has expired there too


class ReadinessJudge:
    """What befalls all servers alike must not take them all out.

    So a zone does not count if its upstream says that it cannot serve it either. Nor, once the server has been ready,
    does one that is only on its way.
    """

    def __init__(self, zones: ZoneTable, catalogs: Catalogs) -> None:
        self._zones = zones
        self._catalogs = catalogs
        self._has_been_ready = False
        with zones.store.read() as txn:
            self.is_drained = bool(txn.number(_DRAINED))

    async def set_drained(self, is_drained: bool) -> bool:
        """Returns whether that is a change. A server with a failing disk can be drained too, until it stops."""

        def write(txn: Txn) -> None:
            txn.set_number(_DRAINED, int(is_drained))

        is_change = is_drained != self.is_drained
        self.is_drained = is_drained
        if is_change:
            log.warning("drained" if is_drained else "no longer drained")
        try:
            await self._zones.store.write(write)
        except StoreError as error:
            raise StoreError(f"it counts now, but not after a restart: {error}") from None
        return is_change

    async def objection(self) -> str | None:
        if self.is_drained:
            return "it is drained; `secondaryd undrain` ends that"
        roster = self._zones.roster
        if roster.config.ready is None:
            return None
        for origin in () if self._has_been_ready else roster.catalogs():
            if not self._catalogs.has_read(origin):
                return f"the catalog {name_to_text(origin)} has not been read"
            if doubt := self._doubt_about(self._zones.served[origin]):
                return f"the catalog {name_to_text(origin)} is empty, and {doubt}"
        answered, counted = await self._count()
        if 100 * answered < roster.config.ready.zones * counted:
            share = f"{answered:,} of {plural(counted, 'zone')}"
            return f"it answers for {share}, and ready.zones is {roster.config.ready.zones}%"
        self._has_been_ready = True
        return None

    def _doubt_about(self, catalog: ZoneState) -> str | None:
        """An empty produced catalog may be from a producer that has lost its state, so the others must agree."""
        header = catalog.header
        if header is None or Mark.of(header.soa_record) != Mark():
            return None
        primaries = catalog.source.report(self._zones.store.now()).primaries
        for primary in primaries if len(primaries) > 1 else ():
            if primary.serial is None:
                return f"{primary.name} has yet to say whether it has members"
            if is_newer(primary.serial, header.serial):
                return f"{primary.name} has a later version"
        return None

    async def _count(self) -> tuple[int, int]:
        answered = missing = 0
        pace = Pace()
        for some in chunks(list(self._zones.served.values())):
            now = self._zones.store.now()
            for zone in some:
                if zone.config.catalog or zone.config.is_produced:
                    continue
                if zone.time_left(now) > 0:
                    answered += 1
                elif self._is_missed(zone, now):
                    missing += 1
            await pace.rest()
        return answered, answered + missing

    def _is_missed(self, zone: ZoneState, now: float) -> bool:
        condition = zone.source.condition
        if condition.upstream is Inability.LASTING:
            return False
        if self._has_been_ready and zone.header and now < zone.header.deadline + GRACE:
            return False
        is_on_its_way = zone.header is None and (condition.cause is None or condition.upstream is Inability.LOADING)
        return not (is_on_its_way and self._has_been_ready)
