"""What can go wrong with the store."""

from secondaryd.errors import SecondarydError


class StoreError(SecondarydError):
    """The store cannot be read or written now. What it held before is intact."""


class DamagedStore(StoreError):
    def __init__(self, path: str, cause: str) -> None:
        super().__init__(
            f"{path} is damaged ({cause}); move it away and start again: "
            "zones are then transferred or read afresh, and caches should be flushed once"
        )
