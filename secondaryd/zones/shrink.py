"""How much of a zone a new version would lose."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from secondaryd.wire.constants import PTR
from secondaryd.wire.name import parent
from secondaryd.wire.record import Record

ALWAYS_A_WARNING = 50  # Per cent


class Loss(NamedTuple):
    lost: int
    of: int
    what: str

    def exceeds(self, percentage: int) -> bool:
        return 100 * self.lost > percentage * self.of

    def __str__(self) -> str:
        return f"{self.lost:,} of {self.of:,} {self.what}"


def lost_records(before: int, after: int) -> Loss:
    """Records that are replaced by others are not lost, or every re-signing would count."""
    return Loss(max(0, before - after), before, "records")


def objection_to(losses: list[Loss], max_shrink: int) -> str | None:
    """It names the first loss that is over the limit."""
    for loss in losses:
        if loss.exceeds(max_shrink):
            return f"it would lose {loss}, and max_shrink is {max_shrink}%"
    return None


class MemberTally:
    """Follows the difference between two versions of a catalog. A new label resets a member, so that is a loss."""

    def __init__(self, origin: bytes) -> None:
        self._listed_under = b"\5zones" + origin
        self._removed: set[bytes] = set()
        self._added: set[bytes] = set()

    def note(self, removed: list[Record], added: list[Record]) -> None:
        self._removed.update((record.owner + record.rdata).lower() for record in removed if self._is_member(record))
        self._added.update((record.owner + record.rdata).lower() for record in added if self._is_member(record))

    def count(self) -> int:
        return len(self._removed - self._added)

    def loss(self, percentage: int, records_before: Callable[[], Iterator[Record]]) -> Loss:
        """Members are counted only until it is clear that the loss is within `percentage`, so `of` may be too low."""
        lost = self.count()
        enough = 100 * lost // percentage + 1 if percentage else None
        return Loss(lost, sum(1 for _ in islice(filter(self._is_member, records_before()), enough)), "members")

    def _is_member(self, record: Record) -> bool:
        return record.rtype == PTR and len(record.owner) > 1 and parent(record.owner.lower()) == self._listed_under
