"""A change to the list of zones, as one commit. It needs no event loop, so a start can store it before all else."""

import hashlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from secondaryd.config.setting import Affects, Section, settings_of
from secondaryd.config.zones import Zone
from secondaryd.store import access, zone_list
from secondaryd.store.header import FOREVER, is_primary
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.tables import (
    KEPT_BACK,
    KEPT_BACK_UNDER,
    LAST_LABELS,
    MEMBERS,
    QUERY_ACCESS,
    REMOVED,
    ROTATING,
    SOURCES,
    DataSource,
)
from secondaryd.store.zone_list import RemovedZone
from secondaryd.wire.tsig import Key
from secondaryd.zones import expiry
from secondaryd.zones.events import Removed, Returned, ZoneEvent
from secondaryd.zones.roster import Roster, ZoneConfig
from secondaryd.zones.sources import Entitlement, claim_on_removed, claim_on_served, may_be_from, source_of

Tell = Callable[[Txn, ZoneEvent], None]


class Relisted(NamedTuple):
    """What a Relisting's commit has done beyond the obvious. The zones that start `afresh` were listed before."""

    afresh: set[bytes]
    no_longer_kept_back: list[tuple[bytes, int]]


class Relisting(NamedTuple):
    """`wanted` has the zones concerned, with None for one that is removed for `reason`. No other zone is touched.

    `save` writes, in the same commit, whatever the change came from. With `stored`, the commit has been made.
    """

    wanted: Mapping[bytes, ZoneConfig | None]
    reason: str
    save: Callable[[Txn], None]
    stored: Relisted | None = None

    @staticmethod
    def to_roster(roster: Roster, txn: Txn) -> "Relisting":
        """From whatever the store lists to the zones of a whole configuration."""
        wanted: dict[bytes, ZoneConfig | None] = dict(roster.all_zones())
        unwanted = [(key, stored) for key, stored in txn.zones.items() if key not in wanted]
        misfiled = {key for key, stored in unwanted if zone_list.is_misfiled(key, stored)}
        wanted.update((key, None) for key, _ in unwanted if key not in misfiled)

        def save(txn: Txn) -> None:
            zone_list.refile(txn, misfiled, wanted.get)
            roster.save(txn)
            access.clear(txn)
            ROTATING.raw(txn).clear()

        return Relisting(wanted, "it is no longer in the configuration or in a configured catalog", save)

    def write(self, txn: Txn, now: float, before: Callable[[bytes], Zone | None], tell: Tell) -> Relisted:
        """`before` gives the settings that a zone has had, where those are known."""
        writer = _ListWriter(txn, now, before, tell)
        for origin, config in self.wanted.items():
            if config is None or (config.catalog and _is_anothers_closed_zone(txn, origin, config)):
                writer.remove(origin)
                writer.result.afresh.add(origin)
        self.save(txn)
        for origin, config in self.wanted.items():
            if config:
                writer.enrol(origin, config)
        zone_list.enrol(txn, (origin for origin, config in self.wanted.items() if config))
        access.save(txn, ((origin, config and config.settings.allow_query) for origin, config in self.wanted.items()))
        self._save_rotation(txn)
        return writer.result

    def _save_rotation(self, txn: Txn) -> None:
        table = ROTATING.raw(txn)
        has_rows = not ROTATING.is_empty(txn)
        for origin, config in self.wanted.items():
            if config and config.settings.rotate_addresses:
                table.put(origin, b"")
            elif has_rows:
                table.delete(origin)

    def fits(self, txn: Txn) -> bool:
        """Whether the store, as it is, has workers answer nothing that these zones' settings would not."""
        for origin, stored in txn.zones.items():
            config = self.wanted.get(origin)
            if config is None or not access.is_stored(txn, origin, config.settings.allow_query):
                return False
            if stored and is_primary(stored) and not config.settings.is_primary:
                return False
            if claim_on_served(SOURCES.get(txn, origin), source_of(config), is_reset=False) is not Entitlement.ALL:
                return False
        return True


def _is_anothers_closed_zone(txn: Txn, origin: bytes, member: ZoneConfig) -> bool:
    """For a zone whose source is not stored, because an earlier release listed it."""
    if QUERY_ACCESS.get(txn, origin) is None or SOURCES.raw(txn).get(origin) is not None:
        return False
    header = txn.header(origin)
    return not (
        header is None or access.is_stored(txn, origin, member.settings.allow_query) or may_be_from(header, member)
    )


class _ListWriter:
    """One run of a Relisting's commit."""

    def __init__(self, txn: Txn, now: float, before: Callable[[bytes], Zone | None], tell: Tell) -> None:
        self._txn = txn
        self._now = now
        self._before = before
        self._tell = tell
        self._any_removed = not REMOVED.is_empty(txn)
        self._any_kept_back = not KEPT_BACK.is_empty(txn)
        self._sources: dict[tuple[int, bytes | None], tuple[DataSource, bytes]] = {}
        self._stored_sources = SOURCES.raw(txn)
        self.result = Relisted(set(), [])

    def remove(self, origin: bytes) -> None:
        membership = MEMBERS.get(self._txn, origin)
        LAST_LABELS.put(self._txn, origin, membership.unique_id if membership else None)
        zone_list.remove(self._txn, [origin], self._now)
        self._tell_removed(origin)

    def enrol(self, origin: bytes, config: ZoneConfig) -> None:
        txn = self._txn
        source, encoded = self._source_of(config)
        stored = txn.zones.get(origin)
        is_same_source = self._stored_sources.get(origin) == encoded
        if stored is None:
            if self._any_removed:
                self._take_over(origin, config)
        elif config.is_reset or not is_same_source:
            self._change_hands(origin, config, source)
        if not is_same_source or config.is_reset or stored is None:
            self._stored_sources.put(origin, encoded)
        if stored and is_primary(stored):
            self._age(origin, config.settings, self._now)
        if self._any_kept_back:
            self._review_kept_back(origin, config.settings)

    def _source_of(self, config: ZoneConfig) -> tuple[DataSource, bytes]:
        key = id(config.settings), config.catalog
        if key not in self._sources:
            source = source_of(config)
            self._sources[key] = source, SOURCES.encoded(source)
        return self._sources[key]

    def _change_hands(self, origin: bytes, config: ZoneConfig, source: DataSource) -> None:
        """For a zone that is listed already."""
        claim = claim_on_served(SOURCES.get(self._txn, origin), source, is_reset=config.is_reset)
        if claim is Entitlement.ALL:
            return
        self.result.afresh.add(origin)
        if claim is Entitlement.HISTORY:
            self._tell_removed(origin)
            zone_list.reset(self._txn, origin)
        else:
            zone_list.remove(self._txn, [origin], self._now)
            self._tell_removed(origin)
            self._take_over(origin, config)

    def _take_over(self, origin: bytes, config: ZoneConfig) -> None:
        """For a zone that is not listed. It gets what is kept from its own source, and the rest is put aside."""
        txn = self._txn
        kept = zone_list.all_kept_of(txn, origin)
        claims = ((removed, self._claim_on(removed, config)) for removed in kept)
        own, claim = next((pair for pair in claims if pair[1] is not Entitlement.NOTHING), (None, Entitlement.NOTHING))
        if kept and not kept[0].aside and kept[0] is not own:
            zone_list.put_aside(txn, kept[0])
        if own is None:
            return
        zone_list.bring_back(txn, own)
        LAST_LABELS.delete(txn, origin)
        self._age(origin, config.settings, own.removed_at)
        if claim is Entitlement.HISTORY:
            zone_list.reset(txn, origin)
        self._tell(txn, Returned(origin, config.settings))

    def _claim_on(self, removed: RemovedZone, config: ZoneConfig) -> Entitlement:
        membership = MEMBERS.get(self._txn, removed.origin)
        has_new_label = not membership or membership.unique_id != LAST_LABELS.get(self._txn, removed.key)
        old = SOURCES.get(self._txn, removed.key)
        return claim_on_removed(old, removed.header, config, has_new_label=has_new_label)

    def _age(self, origin: bytes, settings: Zone, since: float) -> None:
        """A version that came from a file starts its timer once the zone has none."""
        if not settings.is_primary and (header := self._txn.header(origin)) and header.deadline == FOREVER:
            self._txn.zones.put(origin, expiry.ageing(settings, header, since).to_bytes())

    def _tell_removed(self, origin: bytes) -> None:
        if settings := self._before(origin):
            self._tell(self._txn, Removed(origin, settings))

    def _review_kept_back(self, origin: bytes, settings: Zone) -> None:
        """A version stays kept back only under the settings that judged it. Others fetch it again, and judge afresh."""
        if (kept_back := KEPT_BACK.get(self._txn, origin)) is None:
            return
        digest = work_digest(settings)
        judged_under = KEPT_BACK_UNDER.get(self._txn, origin)
        if judged_under is None and kept_back.reason.endswith(f"max_shrink is {settings.max_shrink}%"):
            KEPT_BACK_UNDER.put(self._txn, origin, digest)  # That is all that format 2 says of the settings.
        elif judged_under != digest:
            KEPT_BACK.delete(self._txn, origin)
            self.result.no_longer_kept_back.append((origin, kept_back.serial))


def work_digest(settings: Zone) -> bytes:
    """A digest of the settings that affect a zone's work. Defaults are left out, so a new setting changes nothing."""
    return hashlib.sha256(ascii(_spelled_out(settings)).encode()).digest()[:16]


def _spelled_out(value: object) -> object:
    if isinstance(value, Section):
        return sorted(
            (name, _spelled_out(getattr(value, name)))
            for name, declared in settings_of(type(value)).items()
            if Affects.WORK in declared.affects and getattr(value, name) != declared.default
        )
    if isinstance(value, Key):
        return value.name
    if isinstance(value, tuple):
        return [_spelled_out(item) for item in value]
    return str(value)
