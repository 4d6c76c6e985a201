"""What can go wrong with the store."""

from secondaryd.errors import SecondarydError, Whose


class StoreError(SecondarydError):
    """The store cannot be read or written now. What it held before is intact."""

    whose = Whose.STORE


class StoreFull(StoreError):
    """It is at limits.store_size, or the disk or the address space has no more room for it."""


class StoreLost(StoreError):
    """This process cannot go on with the store, though a new one may."""


class DamagedStore(StoreError):
    def __init__(self, path: str, cause: str) -> None:
        super().__init__(
            f"{path} is damaged ({cause}); restore a backup, or move it away and start again: "
            "zones are then transferred or read afresh, and caches should be flushed once"
        )
        self.cause = cause


class ProcessIdTaken(Exception):
    """LMDB knows a reader by its process id, and one in another container has ours. Another process may succeed."""

    def __init__(self, path: str) -> None:
        super().__init__(f"a process in another container is reading {path} under our process id; try again later")


class DamagedZone(StoreError):
    """What is stored of one zone is not what was written. The rest of the store can be used."""

    general_kind = "the stored copy is damaged"

    def __init__(self, cause: str = "its records do not match their digest") -> None:
        super().__init__(f"the stored copy is damaged: {cause}")
        self.cause = cause


class DamagedJournal(DamagedZone):
    """Only the zone's history is damaged."""

    def __init__(self) -> None:
        super().__init__("its journal does not match its digests")


class Outdated(SecondarydError):
    """A job found, before it wrote anything, that the zone or its settings have changed since the work began."""

    whose = Whose.OURS
    general_kind = "the zone changed meanwhile"


class NoVersion(Exception):
    """The store has no version of the zone."""
