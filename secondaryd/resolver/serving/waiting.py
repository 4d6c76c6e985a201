"""The bound on questions that wait for a resolution."""

from collections import OrderedDict

import trio

# A question that has waited this long is stuck on a slow server, and gives way when there is no room. So a flood
# of names under one dead zone does not shut out the names that resolve at once.
PATIENCE = 0.25


class Waiting:
    """A place is a cancel scope, which is cancelled if it has to give way."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._since: OrderedDict[trio.CancelScope, float] = OrderedDict()

    def enter(self, now: float) -> trio.CancelScope | None:
        if len(self._since) >= self.limit:
            oldest, since = next(iter(self._since.items()))
            if now - since < PATIENCE:
                return None
            oldest.cancel()
            self.leave(oldest)
        place = trio.CancelScope()
        self._since[place] = now
        return place

    def leave(self, place: trio.CancelScope) -> None:
        self._since.pop(place, None)
