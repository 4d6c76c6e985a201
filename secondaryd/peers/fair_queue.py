"""A queue in which each class of request gets its turn. No I/O."""

from collections import OrderedDict
from collections.abc import Callable
from enum import IntEnum
from typing import Generic, TypeVar

T = TypeVar("T")


class Priority(IntEnum):
    """The classes of request that share a peer. Each gets its turn."""

    NOTIFIED = 0
    ROUTINE = 1
    DOUBTFUL = 2  # The last one for this zone failed.


class FairQueue(Generic[T]):
    """First in, first out within a class, and the classes take turns. It holds at most one request for a zone."""

    def __init__(self) -> None:
        self._classes: dict[Priority, OrderedDict[T, None]] = {priority: OrderedDict() for priority in Priority}
        self._length = 0

    def __len__(self) -> int:
        return self._length

    def add(self, item: T, priority: Priority, *, first: bool = False) -> None:
        self._classes[priority][item] = None
        self._length += 1
        if first:
            self._classes[priority].move_to_end(item, last=False)

    def discard(self, item: T) -> bool:
        """Returns whether it was waiting."""
        for waiting in self._classes.values():
            if item in waiting:
                del waiting[item]
                self._length -= 1
                return True
        return False

    def take(self, room: Callable[[Priority], int]) -> list[T]:
        """Some items of the next class that has any and has room, which then goes to the back."""
        for priority, waiting in self._classes.items():
            if waiting and (count := min(len(waiting), room(priority))) > 0:
                self._classes[priority] = self._classes.pop(priority)
                self._length -= count
                taken = [waiting.popitem(last=False)[0] for _ in range(count)]
                if not waiting:
                    waiting.clear()  # An emptied table keeps its memory until it is cleared.
                return taken
        return []
