"""How many requests share a connection to one peer at a time. No I/O."""

import math

CAUTION = 60.0  # How long we do without pipelining, reuse or half of the places, after that has failed
FEW = 3


class Pipelining:
    """For a peer that may not take it: only while there is a backlog, and the peer gets through each batch quickly."""

    is_known_to_work = False
    longest_batch = 8
    quick_batch = 0.1  # From its first reply to its last
    gathering = 0.005  # The longest wait for places to come free

    def __init__(self) -> None:
        self._batch = 1
        self._allows_reuse: bool | None = None
        self._cautious_until = -math.inf

    def batch_size(self, waiting: int, running: int, width: int) -> int:
        return self._batch if waiting > width else 1

    def awaits_places(self, waiting: int, running: int, width: int) -> bool:
        """Places come free one by one. Filled as they do, they would never add up to a batch."""
        return waiting > width and 0 < width - running < min(self._batch, width // 2)

    def may_reuse(self, now: float) -> bool:
        return self._allows_reuse is not False or now >= self._cautious_until

    def note_ignored(self, now: float, *, was_pipelined: bool) -> None:
        """A request that was not the first on its connection has had no reply."""
        if was_pipelined or not self._allows_reuse:
            self._batch = 1
            self._cautious_until = now + CAUTION
            self._allows_reuse = bool(self._allows_reuse)

    def note_reuse(self, waited: float | None, now: float) -> None:
        """What counts is how long requests wait behind each other, and not how far away or busy the peer is."""
        self._allows_reuse = True
        if now < self._cautious_until:
            self._batch = 1
        elif waited is None:
            self._batch = max(self._batch, 2)
        elif waited < self.quick_batch:
            self._batch = min(self.longest_batch, 2 * self._batch)
        else:
            self._slow_down(now)

    def _slow_down(self, now: float) -> None:
        self._batch = max(1, self._batch // 2)
        if self._batch == 1:
            self._cautious_until = now + CAUTION


class KnownPipelining(Pipelining):
    """For a secondaryd, to which a connection costs more than a short transfer. Only a few requests get one each."""

    is_known_to_work = True
    longest_batch = 16
    quick_batch = 1.0
    gathering = 0.25

    def __init__(self) -> None:
        super().__init__()
        self._batch = self.longest_batch

    def batch_size(self, waiting: int, running: int, width: int) -> int:
        return self._batch if waiting + running > FEW else 1

    def awaits_places(self, waiting: int, running: int, width: int) -> bool:
        return running > FEW

    def note_ignored(self, now: float, *, was_pipelined: bool) -> None:
        self._batch = 2

    def _slow_down(self, now: float) -> None:
        self._batch = max(2, self._batch // 2)
