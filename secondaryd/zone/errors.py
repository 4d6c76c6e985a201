"""What can go wrong with a zone's data, and with the store that holds it."""

from secondaryd.errors import SecondarydError


class StoreError(SecondarydError):
    """The store cannot be read or written now. What it held before is intact."""


class DamagedStore(StoreError):
    def __init__(self, path: str, cause: str) -> None:
        super().__init__(
            f"{path} is damaged ({cause}); move it away and start again: "
            "zones are then transferred or read afresh, and caches should be flushed once"
        )


class BadVersion(SecondarydError):
    """An incoming version is not taken. The last good one stays."""


class LimitExceeded(BadVersion):
    """It is larger than a stated limit."""


class VerificationError(BadVersion):
    """Its ZONEMD digest or DNSSEC signatures do not verify."""


class BrokenHistory(BadVersion):
    """An IXFR does not continue our copy; ask the same primary for AXFR."""
