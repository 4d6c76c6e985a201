"""How much work the zones have under way between them. No I/O."""

from collections.abc import Callable, Sized

from secondaryd.config.remotes import Remote
from secondaryd.net.address import Endpoint
from secondaryd.runtime.gathering import FLOOD

BUSY_FOR = 1.0  # After a delivery


class Crowd:
    """Many zones are being refreshed at once, as in a cold start or when all of them change."""

    def __init__(self, queries: Sized, transfers: Sized, now: Callable[[], float]) -> None:
        self._queries = queries
        self._transfers = transfers
        self._now = now
        self._delivered_at: dict[Endpoint, float] = {}

    def is_present(self, besides: int = 0) -> bool:
        """`besides` is how many of the zones are not to count."""
        return len(self._queries) + len(self._transfers) - besides > FLOOD

    def is_served_by(self, primary: Remote) -> bool:
        delivered_at = self._delivered_at.get(primary.address)
        return delivered_at is not None and self._now() < delivered_at + BUSY_FOR

    def note_delivery(self, primary: Remote) -> None:
        """It has given a serial or a version."""
        if self.is_present():
            self._delivered_at[primary.address] = self._now()
        elif self._delivered_at:
            self._delivered_at.clear()
