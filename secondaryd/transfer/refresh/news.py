"""The serials newer than ours that NOTIFY or a reply has shown, for as long as each is pursued."""

from typing import NamedTuple

from secondaryd.wire.serial import is_newer

PURSUIT = 600.0
MAX_SERIALS = 4


class News(NamedTuple):
    """`shown` has each serial with the end of its pursuit, newest first. We have been behind `since` then.

    A serial stands for the older ones shown before it. One that is shown after a newer one is kept beside that, so
    that a false announcement cannot hide a true one.
    """

    shown: tuple[tuple[int, float], ...] = ()
    since: float = 0.0

    def has(self, serial: int) -> bool:
        return any(known == serial for known, _ in self.shown)

    def with_serial(self, serial: int, now: float) -> "News":
        newer = [one for one in self.shown if is_newer(one[0], serial)][: MAX_SERIALS - 1]
        return News((*newer, (serial, now + PURSUIT)), self.since if self.shown else now)

    def beyond(self, served: int, now: float) -> "News":
        """What is still news once we serve another version."""
        shown = tuple(one for one in self.shown if is_newer(one[0], served))
        return News(shown, now) if shown else NO_NEWS

    def at(self, now: float) -> "News":
        return News(tuple(one for one in self.shown if one[1] > now), self.since)


NO_NEWS = News()
