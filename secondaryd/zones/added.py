"""Zones that are added and removed by command. They count as configured, but the store lists them, not the file."""

from functools import partial

import trio

from secondaryd import log
from secondaryd.errors import SecondarydError
from secondaryd.store import additions
from secondaryd.store.tables import ADDITIONS, Addition
from secondaryd.wire.text import name_to_text
from secondaryd.zones.relisting import Relisting
from secondaryd.zones.roster import ZoneConfig
from secondaryd.zones.table import ZoneTable


class AddedZones:
    """Each method raises SecondarydError if it cannot do its work, and has then changed nothing."""

    def __init__(self, zones: ZoneTable) -> None:
        self._zones = zones
        self._store = zones.store

    async def add(self, origin: bytes, addition: Addition) -> bool:
        """Returns False if it had been added just so already, which is no error for a script that runs again."""
        async with self._zones.changing:
            roster = self._zones.roster
            with self._store.read() as txn:
                before = ADDITIONS.get(txn, origin)
                count = additions.count(txn)
            if roster.is_added(origin) and before == addition:
                return False
            try:
                if origin in self._zones.served:
                    raise ValueError(self._owner(origin))
                if before is None and count >= roster.config.limits.added_zones:
                    raise ValueError(f"{count:,} zones have been added already (limits.added_zones)")
                settings = roster.for_addition(addition)
            except ValueError as error:
                raise SecondarydError(f"cannot add {name_to_text(origin)}: {error}") from None
            await self._apply(origin, {origin: ZoneConfig(settings)}, addition)
        log.info("zone added", zone=origin, template=addition.template)
        return True

    async def remove(self, origin: bytes) -> bytes | None:
        """Returns the catalog that goes on serving the zone, if one lists it."""
        async with self._zones.changing:
            roster = self._zones.roster
            if roster.is_added(origin):
                membership = roster.members.get(origin)
                await self._apply(origin, {origin: roster.for_member(membership) if membership else None}, None)
            elif origin in roster.unusable:
                await self._apply(origin, {}, None)
            else:
                self._zones.get(origin)
                raise SecondarydError(f"cannot remove {name_to_text(origin)}: {self._owner(origin)}")
            zone = self._zones.served.get(origin)
        return zone.catalog if zone else None

    async def _apply(self, origin: bytes, wanted: dict[bytes, ZoneConfig | None], addition: Addition | None) -> None:
        roster = self._zones.roster
        settings = roster.for_addition(addition) if addition is not None else None
        change = Relisting(wanted, "the operator asked", lambda txn: additions.save(txn, origin, addition))
        with trio.CancelScope(shield=True):
            await self._zones.apply(change, partial(roster.note_addition, origin, settings))

    def _owner(self, origin: bytes) -> str:
        if origin in self._zones.roster.config.zones:
            return "it is in the configuration; edit that, and reload"
        if catalog := self._zones.served[origin].catalog:
            return f"it is a member of the catalog {name_to_text(catalog)}"
        return "it has been added with other settings; remove it first"
