"""Zones that are added and removed by command. They count as configured, but the store lists them, not the file."""

from functools import partial

import trio

from secondaryd import log
from secondaryd.config.schema import Config, Zone
from secondaryd.errors import SecondarydError
from secondaryd.store import additions
from secondaryd.store.additions import Addition
from secondaryd.store.database import Txn
from secondaryd.store.errors import StoreError
from secondaryd.store.store import Store
from secondaryd.transfer.added_list import ZoneList, shared_settings
from secondaryd.transfer.zones import Zones
from secondaryd.wire.text import name_to_text


class AddedZones:
    """Call `plan` before each configuration takes effect, and `adopt` after. Hold `Zones.changing` meanwhile."""

    def __init__(self, zones: Zones, store: Store, config: Config) -> None:
        self._zones, self._store, self._config = zones, store, config
        self._settings: dict[Addition, Zone] = {}
        self.unusable: dict[bytes, str] = {}

    def has(self, origin: bytes) -> bool:
        """Whether a zone is being served because it was added."""
        return origin in self._zones.settings.configured and origin not in self._config.zones

    async def adopt(self, config: Config, listed: ZoneList) -> None:
        self._config, self._settings, self.unusable = config, listed.settings, listed.unusable
        for origin, why in listed.unusable.items():
            log.error("added zone not served", zone=origin, error=why)
        try:
            if listed.taken_over:
                await self._store.write(partial(_forget, listed.taken_over))
        except StoreError as error:
            log.error("cannot update the list of added zones", error=error)
        for origin in listed.taken_over:
            log.info("added zone is now in the configuration", zone=origin)

    async def add(self, origin: bytes, addition: Addition) -> bool:
        """Returns False if it had been added just so already, which is no error for a script that runs again."""
        async with self._zones.changing:
            with self._store.read() as txn:
                before, count = additions.of(txn, origin), additions.count(txn)
            if self.has(origin) and before == addition:
                return False
            try:
                if origin in self._zones.served:
                    raise ValueError(self._owner(origin))
                if before is None and count >= self._config.limits.added_zones:
                    raise ValueError(f"{count:,} zones have been added already (limits.added_zones)")
                config = shared_settings(addition, self._config, self._settings)
            except ValueError as error:
                raise SecondarydError(f"cannot add {name_to_text(origin)}: {error}") from None
            await self._change(origin, config, addition)
            self.unusable.pop(origin, None)
        log.info("zone added", zone=origin, template=addition.template)
        return True

    async def remove(self, origin: bytes) -> bytes | None:
        """Returns the catalog that goes on serving the zone, if one lists it."""
        async with self._zones.changing:
            with self._store.read() as txn:
                is_listed = additions.of(txn, origin) is not None
            if self.has(origin):
                await self._change(origin, None, None)
            elif is_listed and origin not in self._config.zones:
                await self._store.write(partial(_forget, [origin]))
            else:
                self._zones.get(origin)
                raise SecondarydError(f"cannot remove {name_to_text(origin)}: {self._owner(origin)}")
            self.unusable.pop(origin, None)
            zone = self._zones.served.get(origin)
        return zone.catalog if zone else None

    async def _change(self, origin: bytes, config: Zone | None, addition: Addition | None) -> None:
        with trio.CancelScope(shield=True):
            await self._zones.configure_one(origin, config, lambda txn: additions.save(txn, origin, addition))

    def _owner(self, origin: bytes) -> str:
        if origin in self._config.zones:
            return "it is in the configuration; edit that, and reload"
        if catalog := self._zones.served[origin].catalog:
            return f"it is a member of the catalog {name_to_text(catalog)}"
        return "it has been added with other settings; remove it first"


def _forget(origins: list[bytes], txn: Txn) -> None:
    for origin in origins:
        additions.save(txn, origin, None)
