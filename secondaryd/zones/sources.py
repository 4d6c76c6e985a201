"""Whose data a zone is. Kept data and history come back only for the same source. No I/O."""

from enum import Enum, auto
from hashlib import blake2s

from secondaryd.config.remotes import Remote
from secondaryd.store.header import FOREVER, Header
from secondaryd.store.tables import DataSource
from secondaryd.zones.roster import ZoneConfig


class Entitlement(Enum):
    """What a zone's new settings get of the data that its name has had."""

    ALL = auto()
    HISTORY = auto()  # As after a reset
    NOTHING = auto()


def source_of(config: ZoneConfig) -> DataSource:
    settings = config.settings
    owner = [settings.owner] if settings.owner else []
    places = [(remote.address, remote.key and remote.key.name, *owner) for remote in settings.primaries]
    access = settings.allow_query, settings.allow_transfer
    digests = tuple(map(_digest, [settings.file] if settings.is_primary else places))
    return DataSource(config.catalog, digests, _digest(access), settings.allow_query is not None)


def _digest(value: object) -> bytes:
    return blake2s(ascii(value).encode(), digest_size=8).digest()


def transfer_source(kind: str, primary: Remote) -> str:
    """How a version's provenance names a transfer."""
    return f"{kind} from {primary.name}"


def came_from(header: Header, primary: Remote) -> bool:
    return header.provenance.source in (transfer_source("AXFR", primary), transfer_source("IXFR", primary))


def may_be_from(header: Header, config: ZoneConfig) -> bool:
    """All that earlier formats can tell. They stored no source, but only the name of a primary that sent a version."""
    if config.settings.is_primary:
        return header.deadline == FOREVER
    is_transferred = header.provenance.source.startswith(("AXFR", "IXFR"))
    return not is_transferred or any(came_from(header, primary) for primary in config.settings.primaries)


def claim_on_removed(old: DataSource | None, header: Header, config: ZoneConfig, *, has_new_label: bool) -> Entitlement:
    new = source_of(config)
    if old is None:
        return Entitlement.ALL if not config.catalog and may_be_from(header, config) else Entitlement.NOTHING
    if old.catalog and new.catalog:
        if old.catalog != new.catalog:
            return Entitlement.NOTHING
        if not has_new_label:
            return Entitlement.ALL
        return Entitlement.HISTORY if _overlap(old, new) else Entitlement.NOTHING
    return Entitlement.ALL if _overlap(old, new) and not _would_leak(old, new) else Entitlement.NOTHING


def claim_on_served(old: DataSource | None, new: DataSource, *, is_reset: bool) -> Entitlement:
    """The operator may give a zone any other source, and so may a catalog that has it. No other catalog may."""
    if is_reset:
        is_same = old is None or (old.catalog == new.catalog and _overlap(old, new))
        return Entitlement.HISTORY if is_same else Entitlement.NOTHING
    return Entitlement.NOTHING if old and _would_leak(old, new) else Entitlement.ALL


def _would_leak(old: DataSource, new: DataSource) -> bool:
    """Whether one of the operator's own zones falls to a catalog that may show it to others."""
    falls_to_catalog = old.catalog is None and new.catalog is not None
    return falls_to_catalog and old.access != new.access and (old.is_closed or not _overlap(old, new))


def _overlap(old: DataSource, new: DataSource) -> bool:
    return not set(old.places).isdisjoint(new.places)
