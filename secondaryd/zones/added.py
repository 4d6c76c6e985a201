"""Zones that are added and removed by command. They count as configured, but the store lists them, not the file."""

from collections.abc import Mapping

import trio

from secondaryd import log
from secondaryd.errors import BadField, SecondarydError
from secondaryd.runtime.pace import Pace
from secondaryd.status import Added
from secondaryd.store import additions
from secondaryd.store.lmdb.transaction import Txn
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
        return bool((await self.add_all({origin: addition})).added)

    async def add_all(self, listed: dict[bytes, Addition], *, replace: bool = False) -> Added:
        """In one commit. With `replace`, an added zone may get other settings. With another owner it starts afresh."""
        async with self._zones.changing:
            listed = dict(listed)
            remotes = self._zones.roster.config.remotes
            done = Added()
            wanted: dict[bytes, ZoneConfig | None] = {}
            pace = Pace()
            with self._store.read() as txn:
                count = additions.count(txn)
            for origin, given in listed.items():
                named = tuple(name for name in given.primaries if name in remotes)
                addition = listed[origin] = given._replace(remotes=named)
                with self._store.read() as txn:
                    before = ADDITIONS.get(txn, origin)
                count += before is None
                if not self._zones.roster.is_added(origin):
                    done.added += 1
                elif before in (given, addition):
                    done.unchanged += 1
                    continue
                else:
                    done.replaced += 1
                wanted[origin] = self._config_for(origin, addition, before, count, replace=replace)
                await pace.rest()
            if wanted:
                await self._apply(wanted, {origin: listed[origin] for origin in wanted})
        if len(wanted) == 1:
            origin = next(iter(wanted))
            log.info("zone added" if done.added else "zone replaced", zone=origin, template=listed[origin].template)
        elif wanted:
            log.info("zones added", added=done.added, replaced=done.replaced)
        return done

    def _config_for(
        self, origin: bytes, addition: Addition, before: Addition | None, count: int, *, replace: bool
    ) -> ZoneConfig:
        roster = self._zones.roster
        refusal = f"cannot add {name_to_text(origin)}"
        if origin in self._zones.served and not (replace and roster.is_added(origin)):
            raise SecondarydError(f"{refusal}: {self._keeper(origin)}")
        if before is None and count > roster.config.limits.added_zones:
            raise SecondarydError(f"{refusal}: {count - 1:,} zones have been added already (limits.added_zones)")
        try:
            settings = roster.for_addition(addition)
        except BadField as error:
            raise BadField(error.field, f"{refusal}: {error}") from None
        return ZoneConfig(settings, is_reset=before is not None and before.owner != addition.owner)

    async def remove(self, origin: bytes) -> bytes | None:
        """Returns the catalog that goes on serving the zone, if one lists it."""
        async with self._zones.changing:
            roster = self._zones.roster
            if roster.is_added(origin):
                membership = roster.members.get(origin)
                await self._apply({origin: roster.for_member(membership) if membership else None}, {origin: None})
            elif origin in roster.unusable:
                await self._apply({}, {origin: None})
            else:
                self._zones.get(origin)
                raise SecondarydError(f"cannot remove {name_to_text(origin)}: {self._keeper(origin)}")
            zone = self._zones.served.get(origin)
        return zone.catalog if zone else None

    async def _apply(self, wanted: dict[bytes, ZoneConfig | None], saved: Mapping[bytes, Addition | None]) -> None:
        def save(txn: Txn) -> None:
            for origin, addition in saved.items():
                additions.save(txn, origin, addition)

        def note() -> None:
            for origin, addition in saved.items():
                config = wanted[origin] if addition else None
                self._zones.roster.note_addition(origin, config.settings if config else None)

        with trio.CancelScope(shield=True):
            await self._zones.apply(Relisting(wanted, "the operator asked", save), note)

    def _keeper(self, origin: bytes) -> str:
        if origin in self._zones.roster.config.zones:
            return "it is in the configuration; edit that, and reload"
        if catalog := self._zones.served[origin].catalog:
            return f"it is a member of the catalog {name_to_text(catalog)}"
        return "it has been added with other settings; remove it first, or give --replace"
