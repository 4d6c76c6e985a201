"""What happens to zones, and those who are told of it."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple, get_args

from secondaryd.config.setting import Affects
from secondaryd.config.zones import Zone
from secondaryd.content.change import Change
from secondaryd.store.lmdb.transaction import Txn

if TYPE_CHECKING:  # A start stores the list of zones before the event loop is loaded.
    from secondaryd.zones.state import ZoneState


class Published(NamedTuple):
    """A new version is served. If `was_expired`, nothing was served just before it."""

    origin: bytes
    config: Zone
    change: Change
    was_expired: bool = False


class Bypassed(NamedTuple):
    """A version that we never served is gone, and ours stays. `change` has nothing but its detours."""

    origin: bytes
    config: Zone
    change: Change


class Revived(NamedTuple):
    """A zone that had expired is renewed."""

    origin: bytes
    config: Zone


class Returned(NamedTuple):
    """A zone is served again from data that had been put aside. Told only in the commit."""

    origin: bytes
    config: Zone


class Removed(NamedTuple):
    """A zone is no longer served, or is reset. `config` is what it had until now."""

    origin: bytes
    config: Zone


class Heard(NamedTuple):
    """A primary has told us a later word, which has yet to be stored. Told only outside a commit."""

    origin: bytes
    config: Zone


class WordSettled(NamedTuple):
    """We have done what we could about a new word, so those downstream may hear of it. Told only outside a commit."""

    origin: bytes
    config: Zone


class SettingsApplied(NamedTuple):
    """A zone has other settings than `before`, or without those, is new to this process. Told only after the commit."""

    origin: bytes
    config: Zone
    before: Zone | None
    affects: Affects


ZoneEvent = Published | Bypassed | Revived | Returned | Removed | Heard | WordSettled | SettingsApplied


class ZoneObserver:
    """A part of the daemon that follows the zones. It is told only of the kinds of event that it `heeds`."""

    heeds: ClassVar[tuple[type, ...]] = get_args(ZoneEvent)

    def in_commit(self, txn: Txn, event: ZoneEvent) -> None:
        """Write what must commit together with the event. It may run more than once, so it changes only `txn`."""

    def after_commit(self, zone: "ZoneState", event: ZoneEvent) -> None:
        """`zone` already shows the event."""
