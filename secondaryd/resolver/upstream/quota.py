"""The bounds on sockets. One zone's silent servers cannot take them all, nor can one type that they ignore."""

from collections import OrderedDict

from secondaryd.resolver.budget import Failure
from secondaryd.resolver.machine import Machine, Wait
from secondaryd.wire.ede import EDE_OTHER

MAX_SOCKETS = 512
MAX_SOCKETS_PER_ZONE = 64  # For each group of types.
MAX_QUEUE_PER_ZONE = 2048

Share = tuple[bytes, int]  # A zone, and a group of types.


class SocketQuota:
    """A socket that comes free goes straight to the question that has waited longest."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self._total = 0
        self._by_share: dict[Share, int] = {}  # A share's count includes those of its turns that are in `_queue`.
        self._queue: OrderedDict[Turn, None] = OrderedDict()
        self._share_queues: dict[Share, OrderedDict[Turn, None]] = {}

    def take(self, share: Share) -> bool:
        """If there is none, call `queue`."""
        used = self._by_share.get(share, 0)
        if used >= MAX_SOCKETS_PER_ZONE or self._total >= MAX_SOCKETS:
            return False
        self._by_share[share] = used + 1
        self._total += 1
        return True

    def queue(self, share: Share, deadline: float) -> "Turn":
        """Raises Failure."""
        turn = Turn(self, share, deadline)
        used = self._by_share.get(share, 0)
        if used < MAX_SOCKETS_PER_ZONE:
            self._by_share[share] = used + 1
            self._queue[turn] = None
        elif used + len(self._share_queues.get(share, ())) < MAX_QUEUE_PER_ZONE:
            self._share_queues.setdefault(share, OrderedDict())[turn] = None
        else:
            raise Failure(EDE_OTHER, "too many questions are waiting for the zone's servers")
        return turn

    def release(self, share: Share) -> None:
        if self._queue:
            self._grant(self._queue.popitem(last=False)[0])
        else:
            self._total -= 1
        self._release_share(share)

    def withdraw(self, turn: "Turn") -> None:
        """For one that has not been granted."""
        if turn in self._queue:
            del self._queue[turn]
            self._release_share(turn.share)
        else:
            self._leave_share_queue(turn)

    def _release_share(self, share: Share) -> None:
        if self._share_queues and share in self._share_queues:
            turn = next(iter(self._share_queues[share]))
            self._leave_share_queue(turn)
            if self._total < MAX_SOCKETS:
                self._total += 1
                self._grant(turn)
            else:
                self._queue[turn] = None
            return
        used = self._by_share.pop(share)
        if used > 1:
            self._by_share[share] = used - 1

    def _leave_share_queue(self, turn: "Turn") -> None:
        queue = self._share_queues[turn.share]
        del queue[turn]
        if not queue:
            del self._share_queues[turn.share]

    def _grant(self, turn: "Turn") -> None:
        turn.is_granted = True
        self._machine.wake(turn)


class Turn(Wait):
    """A wait for a socket. If it `is_granted`, its caller must release the socket, even after a failure."""

    def __init__(self, quota: SocketQuota, share: Share, deadline: float) -> None:
        Wait.__init__(self, deadline)
        self.share = share
        self.is_granted = False
        self._quota = quota

    def close(self) -> None:
        if not self.is_granted:
            self._quota.withdraw(self)
