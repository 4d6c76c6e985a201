"""Whose data a zone is. Kept data and history come back only for the same source. No I/O."""

from enum import Enum, auto
from hashlib import blake2s

from secondaryd.config.remotes import Remote
from secondaryd.store.header import Header
from secondaryd.store.tables import DataSource
from secondaryd.zones.roster import ZoneConfig


class Entitlement(Enum):
    """What a zone's new settings get of the data that its name has had."""

    ALL = auto()
    HISTORY = auto()  # As after a reset
    NOTHING = auto()


def source_of(config: ZoneConfig) -> DataSource:
    settings = config.settings
    places = [(remote.address, remote.key and remote.key.name) for remote in settings.primaries]
    access = settings.allow_query, settings.allow_transfer
    return DataSource(
        config.catalog, tuple(map(_digest, [settings.file] if settings.file else places)), _digest(access)
    )


def _digest(value: object) -> bytes:
    return blake2s(ascii(value).encode(), digest_size=8).digest()


def transfer_source(kind: str, primary: Remote) -> str:
    """How a version's provenance names a transfer."""
    return f"{kind} from {primary.name}"


def came_from(header: Header, primary: Remote) -> bool:
    return header.provenance.source in (transfer_source("AXFR", primary), transfer_source("IXFR", primary))


def claim_on_removed(old: DataSource | None, header: Header, config: ZoneConfig, *, has_new_label: bool) -> Entitlement:
    """Earlier formats stored no source. Then only the name of the primary that sent the version is known."""
    new = source_of(config)
    if old is None:
        is_same = config.settings.file or any(came_from(header, primary) for primary in config.settings.primaries)
        return Entitlement.ALL if is_same or not (config.catalog or header.provenance.time) else Entitlement.NOTHING
    if old.catalog and new.catalog:
        if old.catalog != new.catalog:
            return Entitlement.NOTHING
        if not has_new_label:
            return Entitlement.ALL
        return Entitlement.HISTORY if _overlap(old, new) else Entitlement.NOTHING
    return Entitlement.ALL if _overlap(old, new) else Entitlement.NOTHING


def claim_on_served(old: DataSource | None, new: DataSource, *, is_reset: bool) -> Entitlement:
    """The operator may give a zone any other source, and so may a catalog that has it. No other catalog may."""
    if is_reset:
        return (
            Entitlement.HISTORY
            if old is None or (old.catalog == new.catalog and _overlap(old, new))
            else Entitlement.NOTHING
        )
    falls_to_catalog = old is not None and old.catalog is None and new.catalog is not None
    if old and falls_to_catalog and not _overlap(old, new) and old.access != new.access:
        return Entitlement.NOTHING
    return Entitlement.ALL


def _overlap(old: DataSource, new: DataSource) -> bool:
    return not set(old.places).isdisjoint(new.places)
