"""The serials newer than ours that NOTIFY or a reply has shown, for as long as each is pursued."""

from collections.abc import Collection
from typing import NamedTuple

from secondaryd.config.remotes import Remote
from secondaryd.wire.serial import is_newer

PURSUIT = 600.0
MAX_SERIALS = 4


class Shown(NamedTuple):
    """`source` is the primary that showed the serial, if nobody else did."""

    serial: int
    until: float
    source: Remote | None


class News(NamedTuple):
    """`shown` has each serial with the end of its pursuit, newest first. We have been behind `since` then.

    A serial stands for the older ones shown before it. One that is shown after a newer one is kept beside that, so
    that a false announcement cannot hide a true one.
    """

    shown: tuple[Shown, ...] = ()
    since: float = 0.0

    def has(self, serial: int) -> bool:
        return any(one.serial == serial for one in self.shown)

    def with_serial(self, serial: int, source: Remote | None, now: float) -> "News":
        if any(one.serial == serial and one.source != source for one in self.shown):
            source = None
        newer = [one for one in self.shown if is_newer(one.serial, serial)][: MAX_SERIALS - 1]
        return News((*newer, Shown(serial, now + PURSUIT, source)), self.since if self.shown else now)

    def beyond(self, served: int, now: float) -> "News":
        """What is still news once we serve another version."""
        shown = tuple(one for one in self.shown if is_newer(one.serial, served))
        return News(shown, now) if shown else NO_NEWS

    def among(self, primaries: Collection[Remote]) -> "News":
        """What is still news once these are the primaries. One that only has a new key is the same primary."""
        kept = {(remote.name, remote.address) for remote in primaries}
        shown = tuple(one for one in self.shown if not one.source or (one.source.name, one.source.address) in kept)
        return News(shown, self.since)

    def at(self, now: float) -> "News":
        return News(tuple(one for one in self.shown if one.until > now), self.since)


NO_NEWS = News()
