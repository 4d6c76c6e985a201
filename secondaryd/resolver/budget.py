"""What one question may cost, and the ways in which it fails."""

from secondaryd.resolver.cache.entry import Entry
from secondaryd.resolver.secondary import Asker
from secondaryd.wire.ede import EDE_NO_REACHABLE_AUTHORITY, EDE_OTHER

DEADLINE = 10.0
MAX_QUERIES = 100
MAX_DEPTH = 6
MAX_SIGNATURE_CHECKS = 96
MAX_HASHES = 256


class Failure(Exception):
    """The question gets no answer, and the client is told why."""

    def __init__(self, code: int, text: str) -> None:
        super().__init__(text)
        self.error = code, text


class Unreachable(Failure):
    """No server of a zone gave a usable reply. `heard` is whether any replied at all."""

    def __init__(self, text: str, heard: bool = False) -> None:
        super().__init__(EDE_NO_REACHABLE_AUTHORITY, text)
        self.heard = heard


class Bogus(Failure):
    """Data that should validate does not. Another server's copy may."""


class Exhausted(Failure):
    """The question has used up one of its allowances."""

    def __init__(self, what: str) -> None:
        super().__init__(EDE_OTHER, f"the question needs too many {what}")


class OutOfTime(Failure):
    def __init__(self) -> None:
        super().__init__(EDE_NO_REACHABLE_AUTHORITY, f"no answer in {DEADLINE:g}s")


class Budget:
    """One question, with every fetch and check that it leads to.

    `began` is the cache's epoch when it was asked, and no wait goes past `deadline`. `asked` holds the questions that
    it has sent upstream, and `seen` what it has fetched, cached or not. `failed_ds` has the names whose DS records it
    could not get. `awaited` is the question that it waits for. `renews` is the key of a cached entry that it
    fetches again.

    `used_provisional_keys`: it has relied on a key or DS record that may be out of date.
    `spent_on_aliases`: the name that it is now at did not get the allowances whole.
    `asker`: its client, where local zones need to know. While it `is_validating`, what it looks up is for us.
    `avoids_local_root`: our copy of the root has failed to validate.
    """

    def __init__(self, began: int, deadline: float = 0, renews: tuple[bytes, int] | None = None) -> None:
        self.renews = renews
        self.asker: Asker | None = None
        self.is_validating = False
        self.avoids_local_root = False
        self.deadline = deadline
        self.asked: set[tuple[bytes, int]] = set()
        self.failed_ds: dict[bytes, Unreachable] = {}
        self.began = began
        self.seen: dict[tuple[bytes, int], Entry] = {}
        self.awaited: Budget | None = None
        self.used_provisional_keys = self.spent_on_aliases = False
        self.depth = self.queries = self.signature_checks = self.hashes = self.search_hashes = 0

    def time_left(self, now: float) -> float:
        if now >= self.deadline:
            raise OutOfTime
        return self.deadline - now

    def count_query(self) -> None:
        self.queries += 1
        if self.queries > MAX_QUERIES:
            raise Exhausted("queries")

    def count_signature_check(self) -> None:
        self.signature_checks += 1
        if self.signature_checks > MAX_SIGNATURE_CHECKS:
            raise Exhausted("signature checks")

    def count_hash(self) -> None:
        self.hashes += 1
        if self.hashes > MAX_HASHES:
            raise Exhausted("NSEC3 hashes")

    def count_search_hash(self) -> None:
        """Searching the cached proofs has an allowance of its own, so that validation never goes short for it."""
        self.search_hashes += 1
        if self.search_hashes > MAX_HASHES:
            raise Exhausted("NSEC3 hashes")

    def waits_for(self, other: "Budget") -> bool:
        """Whether this question is the other, or cannot go on until the other does."""
        waiter: Budget | None = self
        while waiter is not None and waiter is not other:
            waiter = waiter.awaited
        return waiter is other
