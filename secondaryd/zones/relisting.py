"""A change to the list of zones, as one commit. It needs no event loop, so a start can store it before all else."""

import hashlib
from collections.abc import Callable, Mapping
from typing import NamedTuple

from secondaryd.config.setting import Affects, Section, settings_of
from secondaryd.config.zones import Zone
from secondaryd.store import access, zone_list
from secondaryd.store.header import Header, is_primary
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.tables import KEPT_BACK, KEPT_BACK_UNDER
from secondaryd.wire.tsig import Key
from secondaryd.zones import expiry
from secondaryd.zones.events import Removed, Returned, ZoneEvent
from secondaryd.zones.roster import Roster, ZoneConfig


class Relisting(NamedTuple):
    """`wanted` has the zones concerned, with None for one that is removed for `reason`. No other zone is touched.

    `save` writes, in the same commit, whatever the change came from.
    """

    wanted: Mapping[bytes, ZoneConfig | None]
    reason: str
    save: Callable[[Txn], None]
    is_stored: bool = False

    @staticmethod
    def to_roster(roster: Roster, txn: Txn) -> "Relisting":
        """From whatever the store lists to the zones of a whole configuration."""
        wanted: dict[bytes, ZoneConfig | None] = dict(roster.all_zones())
        for origin, _ in txn.zones.items():
            wanted.setdefault(origin, None)

        def save(txn: Txn) -> None:
            roster.save(txn)
            access.clear(txn)

        return Relisting(wanted, "it is no longer in the configuration or in a configured catalog", save)

    def write(
        self, txn: Txn, now: float, before: Callable[[bytes], Zone | None], tell: Callable[[Txn, ZoneEvent], None]
    ) -> None:
        """`before` gives the settings that a zone has had, where those are known."""
        self.save(txn)
        listed: dict[bytes, Zone] = {}
        for origin, config in self.wanted.items():
            if config is None:
                zone_list.remove(txn, [origin], now)
            if (config is None or config.is_reset) and (settings := before(origin)):
                tell(txn, Removed(origin, settings))
            if config:
                listed[origin] = config.settings
                if config.is_reset:
                    zone_list.reset(txn, origin)
        returned = {removed.origin: removed.removed_at for removed in zone_list.enrol(txn, listed)}
        for origin, settings in listed.items():
            if not settings.file and is_primary(stored := txn.zones.get(origin) or b""):
                header = expiry.ageing(settings, Header.from_bytes(stored), returned.get(origin, now))
                txn.zones.put(origin, header.to_bytes())
        for origin in returned:
            tell(txn, Returned(origin, listed[origin]))
        access.save(txn, ((origin, config and config.settings.allow_query) for origin, config in self.wanted.items()))
        _drop_outdated_verdicts(txn, listed)


def _drop_outdated_verdicts(txn: Txn, listed: Mapping[bytes, Zone]) -> None:
    """A version stays kept back only under the settings that judged it. Others fetch it again, and judge afresh."""
    if KEPT_BACK.is_empty(txn):
        return
    for origin, settings in listed.items():
        if KEPT_BACK.get(txn, origin) is None:
            continue
        digest = work_digest(settings)
        judged_under = KEPT_BACK_UNDER.get(txn, origin) or digest  # Release 0.2.0 stored none.
        if settings.max_shrink is None or judged_under != digest:
            KEPT_BACK.delete(txn, origin)
        else:
            KEPT_BACK_UNDER.put(txn, origin, digest)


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
