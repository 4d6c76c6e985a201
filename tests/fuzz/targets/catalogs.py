"""Any records as a catalog. Reading only what has changed must give the members that reading it all does."""

from contextlib import suppress

from secondaryd.catalog.listing import changed_listing, listing
from secondaryd.content.errors import BadVersion
from tests.fuzz.base import Base, join
from tests.fuzz.samples import CATALOG, ORIGIN, zone, zone_data
from tests.store.stores import load, open_store

MOST_MEMBERS = 6


class Target(Base):
    """Each sound catalog follows the one before it in a store."""

    reads = "catalog/members catalog/listing"

    async def prepare(self):
        self.store = open_store(self.folder)
        self.cleanup.callback(self.store.database.close)
        self.serial = 1
        await load(self.store, ORIGIN, zone(CATALOG))
        for body in CATALOG, CATALOG + "C.zones PTR Three.\nx.ext.c.zones TXT x", 'version TXT "2"\nb.zones PTR one.':
            self.seeds.append(join(0, *(record.to_wire() for record in zone(body)[1:])))

    def feed(self, mode, pieces):
        records = zone_data(pieces)
        with suppress(BadVersion):
            members = listing(ORIGIN, MOST_MEMBERS, lambda: records)
            self.loop.run(self._follow, records, members)

    async def _follow(self, records, members):
        with self.store.snapshot(ORIGIN) as snapshot:
            since = snapshot.header
            before = listing(ORIGIN, MOST_MEMBERS, snapshot.records)
        self.serial += 1
        soa = since.soa_record
        soa = soa._replace(rdata=soa.rdata[:-20] + self.serial.to_bytes(4) + soa.rdata[-16:])
        await load(self.store, ORIGIN, [soa, *records])
        await self.store.upkeep.sweep()
        with self.store.snapshot(ORIGIN) as snapshot:
            try:
                changed = changed_listing(self.store.database, snapshot, since, MOST_MEMBERS)
            except BadVersion as error:
                raise AssertionError("a sound catalog has a broken change") from error
        kept = {name: one for name, one in before.items() if one.unique_id not in changed.unique_ids}
        assert kept | changed.listed == members
        assert changed.unlisted == before.keys() - members.keys()
