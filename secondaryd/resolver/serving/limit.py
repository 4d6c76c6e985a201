"""The bound on questions that wait for a resolution."""

from collections import OrderedDict

import trio

# A question that has waited this long is stuck on a slow server, and gives way when there is no room. So a flood
# of names under one dead zone does not shut out the names that resolve at once.
MIN_WAIT = 0.25


class QuestionLimit:
    """Each question gets a cancel scope, which is cancelled if it has to give way."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._since: OrderedDict[trio.CancelScope, float] = OrderedDict()

    def reconfigure(self, limit: int) -> None:
        self._limit = limit

    def enter(self, now: float) -> trio.CancelScope | None:
        if len(self._since) >= self._limit:
            oldest, since = next(iter(self._since.items()))
            if now - since < MIN_WAIT:
                return None
            oldest.cancel()
            self.leave(oldest)
        scope = trio.CancelScope()
        self._since[scope] = now
        return scope

    def leave(self, scope: trio.CancelScope) -> None:
        self._since.pop(scope, None)
