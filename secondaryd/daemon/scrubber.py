"""Has the stored zones reread, soon after the start and then every day, and has those that are damaged repaired."""

from pathlib import Path

import trio

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.status import Verification
from secondaryd.store.errors import DamagedStore, StoreError
from secondaryd.store.scrub import Scrub
from secondaryd.wire.text import name_to_text
from secondaryd.zones.table import ZoneTable

FIRST_PAUSE = 2.0
INTERVAL = 24 * 3600.0
AT_ONCE = 2


class Scrubber:
    def __init__(self, zones: ZoneTable) -> None:
        self._zones = zones
        self._places = trio.Semaphore(AT_ONCE)

    async def run(self) -> None:
        has_stored_zones = any(zone.header for zone in self._zones.served.values())
        await trio.sleep(FIRST_PAUSE if has_stored_zones else INTERVAL)
        while True:
            try:
                await self.check(None)
            except SecondarydError as error:
                log.error("zones not checked", error=error)
            await trio.sleep(INTERVAL)

    async def check(self, origin: bytes | None) -> Verification:
        """Raises StoreError."""
        database = self._zones.store.database
        served = self._zones.served
        result = Verification(zones=1 if origin else len(served))
        async with self._places:
            try:
                scrub = Scrub(Path(database.path).parent, origin)
            except OSError as error:
                raise StoreError(f"cannot start the check: {error.strerror}") from None
            try:
                findings = await trio.to_thread.run_sync(lambda: list(scrub.findings()), abandon_on_cancel=True)
            except DamagedStore as damage:
                database.damage = damage
                raise
            finally:
                scrub.kill()
        for name, found in findings:
            result.damaged[name_to_text(name)] = str(found)
            if zone := served.get(name):
                self._zones.note_damage(zone, found)
        return result
