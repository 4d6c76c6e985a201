"""The zones of a configuration together with the added ones. The start needs this before trio is loaded."""

from collections.abc import Callable
from typing import NamedTuple

from secondaryd.config.added import added_zone
from secondaryd.config.schema import Config, Zone
from secondaryd.errors import SecondarydError
from secondaryd.store import additions
from secondaryd.store.additions import Addition
from secondaryd.store.database import Txn
from secondaryd.wire.text import name_to_text

MAX_SHARED_SETTINGS = 10_000


class ZoneList(NamedTuple):
    """The zones of a configuration, with those that were added.

    An added zone is `taken_over` if the file has it too, and `unusable` if the file no longer has what it names.
    """

    zones: dict[bytes, Zone]
    taken_over: list[bytes]
    unusable: dict[bytes, str]
    settings: dict[Addition, Zone]

    def require_usable(self, is_served: Callable[[bytes], bool]) -> None:
        """Raises SecondarydError rather than let a slip in the file end a zone that is being served."""
        if broken := list(filter(is_served, self.unusable)):
            more = f" (and {len(broken) - 1:,} more)" * (len(broken) > 1)
            raise SecondarydError(
                f"the added zone {name_to_text(broken[0])}{more} would lose its settings: "
                f"{self.unusable[broken[0]]}. Or first run `secondaryd remove` for it"
            )


def with_added(config: Config, txn: Txn) -> ZoneList:
    listed = ZoneList(dict(config.zones), [], {}, {})
    for origin, addition in additions.stored(txn):
        if origin in config.zones:
            listed.taken_over.append(origin)
            continue
        try:
            listed.zones[origin] = shared_settings(addition, config, listed.settings)
        except ValueError as error:
            listed.unusable[origin] = str(error)
    return listed


def shared_settings(addition: Addition, config: Config, known: dict[Addition, Zone]) -> Zone:
    """Zones that were added alike share one Zone. Raises ValueError."""
    if addition not in known:
        if len(known) >= MAX_SHARED_SETTINGS:
            known.clear()
        known[addition] = added_zone(config, *addition)
    return known[addition]
