"""Watching the keys of each zone that has a managed anchor, and keeping what we learn."""

import math
from collections.abc import Awaitable, Callable, Iterable
from pathlib import Path

import trio
from trio.to_thread import run_sync

from secondaryd import log
from secondaryd.errors import reason
from secondaryd.resolver.budget import Failure
from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.rollover import statefile
from secondaryd.resolver.rollover.trustpoint import (
    HOUR,
    TrustPoint,
    configure,
    observe,
    refresh_interval,
    retry_interval,
)
from secondaryd.wire.constants import DNSKEY
from secondaryd.wire.dnssec import Rrsig, key_tag
from secondaryd.wire.record import Record

FetchKeys = Callable[[bytes, int], Awaitable[Entry]]


class AnchorUpdater:
    """A zone that leaves the configuration keeps its state in the file, in case it comes back."""

    def __init__(self, state_dir: Path, configured: Iterable[Record], wall: Callable[[], float]) -> None:
        self._path, self._wall = state_dir / statefile.FILE_NAME, wall
        self._points: dict[bytes, TrustPoint] = {}
        self._saved: dict[bytes, TrustPoint] = {}
        self._due: dict[bytes, float] = {}
        self._signatures: dict[bytes, Rrsig] = {}
        self._sleep = trio.CancelScope()
        self.reconfigure(configured)

    def anchors(self) -> tuple[Record, ...]:
        return tuple(anchor for zone in self._due for anchor in self._points[zone].anchors())

    def reconfigure(self, configured: Iterable[Record]) -> None:
        by_zone: dict[bytes, list[Record]] = {}
        for record in configured:
            by_zone.setdefault(record.owner.lower(), []).append(record)
        if by_zone and not self._points:
            self._saved = {point.zone: point for point in statefile.load(self._path)}
            self._points = dict(self._saved)
        self._due = {zone: self._due.get(zone, -math.inf) for zone in by_zone}
        for zone, anchors in by_zone.items():
            old = self._points.get(zone)
            self._points[zone] = configure(old, zone, anchors)
            if self._points[zone] != old:
                self._due[zone] = -math.inf
            _warn_if_deleted(self._points[zone])
        self._sleep.cancel()

    async def run(self, fetch: FetchKeys, on_change: Callable[[], None]) -> None:
        """`fetch` asks a server, and does not validate. `on_change` is called when `anchors` gives something new."""
        while True:
            with trio.move_on_at(min(self._due.values(), default=math.inf)) as self._sleep:
                await trio.sleep_forever()
            for zone in [zone for zone, due in self._due.items() if due <= trio.current_time()]:
                try:
                    pause = await self._refresh(zone, fetch, on_change)
                except Exception:
                    log.bug("following a key rollover", zone=zone)
                    pause = HOUR
                if zone in self._due:
                    self._due[zone] = trio.current_time() + pause
            await self._save()

    async def _refresh(self, zone: bytes, fetch: FetchKeys, on_change: Callable[[], None]) -> float:
        """Returns the time until the next refresh."""
        try:
            entry = await fetch(zone, DNSKEY)
        except Failure as failure:
            return self._failed(zone, str(failure))
        if entry.key != (zone, DNSKEY) or entry.rrset is None:
            return self._failed(zone, "the zone has no DNSKEY records")
        old = self._points[zone]
        new, signature = observe(old, entry.rrset, self._wall())
        self._points[zone] = new
        for key in set(new.keys) - set(old.keys):
            log.info("trust anchor updated", zone=zone, key=key_tag(key.rdata), state=key.state)
        if set(new.anchors()) != set(old.anchors()):
            _warn_if_deleted(new)
            on_change()
        if signature is None:
            return self._failed(zone, "no trusted key signs the zone's keys")
        self._signatures[zone] = signature
        return refresh_interval(signature, self._wall())

    def _failed(self, zone: bytes, cause: str) -> float:
        log.warning("trust anchor not refreshed", zone=zone, error=cause)
        return retry_interval(self._signatures.get(zone), self._wall())

    async def _save(self) -> None:
        """If it fails, the state holds in memory, and the next refresh tries again."""
        if (points := dict(self._points)) == self._saved:
            return
        try:
            await run_sync(statefile.save, self._path, points.values())
        except OSError as error:
            log.error("trust anchor state not saved", file=str(self._path), error=reason(error))
        else:
            self._saved = points


def _warn_if_deleted(point: TrustPoint) -> None:
    if not point.anchors():
        log.error("trust anchor deleted", zone=point.zone, reason="the zone has revoked every key that we trusted")
