"""The one way in which a zone's version or deadline changes: check, commit, then tell."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol

from secondaryd.config.schema import Zone
from secondaryd.pace import in_slices
from secondaryd.store.database import Txn
from secondaryd.store.draft import Bounds, Draft
from secondaryd.store.header import Header
from secondaryd.store.store import Store
from secondaryd.transfer.state import ZoneState
from secondaryd.wire.record import Record
from secondaryd.zone.change import Change
from secondaryd.zone.errors import BadVersion


class Fanout(Protocol):
    """Whatever tells caches of changes."""

    def adopt(self, origin: bytes, zone: Zone, /) -> None: ...

    def forget(self, origin: bytes, /) -> None: ...

    def record(self, txn: Txn, zone: Zone, change: Change, /) -> None: ...

    def committed(self, zone: Zone, change: Change, /) -> None: ...


class Publisher:
    """`announce` is called when a zone has a new version, or is served again after it had expired."""

    def __init__(self, store: Store, announce: Callable[[ZoneState], None]) -> None:
        self.store, self._announce = store, announce
        self.fanout: Fanout | None = None

    def draft(self, zone: ZoneState) -> Draft:
        return Draft(self.store, zone.origin, zone.header, Bounds(zone.config.max_size, zone.config.journal_size))

    async def prepare(self, zone: ZoneState, draft: Draft, soa: Record, *, incremental: bool) -> bool:
        """Verify a complete draft and compare it. Returns whether anything but the SOA differs."""
        config, progress = zone.config, zone.progress
        assert progress
        checked = is_verified(config)
        await draft.seal(soa, incremental=incremental, readable=checked)
        if checked:
            progress.phase = "verifying"
            await in_slices(partial(_verify, zone.origin, config), draft.records)
        progress.phase = "comparing"
        return await draft.compare(for_caches=bool(config.caches))

    async def publish(self, zone: ZoneState, draft: Draft, deadline: float) -> None:
        config, base = zone.config, zone.header
        fanout = self.fanout if config.caches else None

        def commit(txn: Txn) -> tuple[Header, Change]:
            _check_unchanged(txn, zone.origin, base)
            header, change = draft.publish(txn, deadline)
            if fanout:
                fanout.record(txn, config, change)
            return header, change

        zone.header, change = await self.store.write(commit)
        if not zone.retired:
            self._announce(zone)
            if fanout:
                fanout.committed(config, change)

    async def renew(self, zone: ZoneState, deadline: float) -> None:
        """This may run beside a transfer from another primary, or another renewal. It never shortens the timer."""
        version, now = _version(zone.header), self.store.now()
        was_expired = zone.time_left(now) <= 0

        def renewed(header: Header | None) -> Header | None:
            if header and _version(header) == version and deadline > header.deadline:
                return header._replace(deadline=deadline, confirmed_at=now)
            return None

        def commit(txn: Txn) -> None:
            if header := renewed(txn.header(zone.origin)):
                txn.zones.put(zone.origin, header.to_bytes())

        await self.store.write(commit)
        zone.header = renewed(zone.header) or zone.header
        if was_expired and zone.time_left(self.store.now()) > 0 and not zone.retired:
            self._announce(zone)


def is_verified(config: Zone) -> bool:
    return config.verify_zonemd != "off" or config.verify_dnssec


def _version(header: Header | None) -> object:
    return header and header.version


def _check_unchanged(txn: Txn, origin: bytes, base: Header | None) -> None:
    """A reload or a catalog may have dropped the zone, or reset it, earlier in this very commit."""
    if txn.zones.get(origin) is None or _version(txn.header(origin)) != _version(base):
        raise BadVersion("the zone's settings changed meanwhile")


def _verify(origin: bytes, config: Zone, records: Callable[[], Iterator[Record]]) -> None:
    from secondaryd.zone.verify import signatures, zonemd

    if config.verify_zonemd != "off":
        zonemd.verify(origin, records, config.verify_zonemd == "required")
    if config.verify_dnssec:
        signatures.verify(origin, records, time.time(), config.trust_anchors)
