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


class AnnouncedSerials(NamedTuple):
    """`shown` has each serial with the end of its pursuit, newest first. We have been behind `since` then.

    A serial stands for the older ones shown before it. One that is shown after a newer one is kept beside that, so
    that a false announcement cannot hide a true one.
    """

    shown: tuple[Shown, ...] = ()
    since: float = 0.0

    def has(self, serial: int) -> bool:
        return any(one.serial == serial for one in self.shown)

    def with_serial(self, serial: int, source: Remote | None, now: float) -> "AnnouncedSerials":
        if any(one.serial == serial and one.source != source for one in self.shown):
            source = None
        newer = [one for one in self.shown if is_newer(one.serial, serial)][: MAX_SERIALS - 1]
        return AnnouncedSerials((*newer, Shown(serial, now + PURSUIT, source)), self.since if self.shown else now)

    def beyond(self, served: int, now: float) -> "AnnouncedSerials":
        """What is still of interest once we serve another version."""
        shown = tuple(one for one in self.shown if is_newer(one.serial, served))
        return AnnouncedSerials(shown, now) if shown else NONE_ANNOUNCED

    def among(self, primaries: Collection[Remote]) -> "AnnouncedSerials":
        """What is still of interest once these are the primaries. One that only has a new key is the same primary."""
        kept = {(remote.name, remote.address) for remote in primaries}
        shown = tuple(one for one in self.shown if not one.source or (one.source.name, one.source.address) in kept)
        return AnnouncedSerials(shown, self.since)

    def at(self, now: float) -> "AnnouncedSerials":
        return AnnouncedSerials(tuple(one for one in self.shown if one.until > now), self.since)


NONE_ANNOUNCED = AnnouncedSerials()
