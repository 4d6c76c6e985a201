"""The EDNS option in which one secondaryd tells another of a zone. It is empty in a request.

In a reply it is a series of items: a byte for the kind, a byte for the length, and the value. Unknown ones are skipped.
"""

from typing import NamedTuple

_DIGEST = 1


class FleetOption(NamedTuple):
    """`digest` is that of the version whose SOA record is in the reply."""

    digest: int | None = None

    def to_wire(self) -> bytes:
        return b"" if self.digest is None else _item(_DIGEST, self.digest.to_bytes(8))

    @staticmethod
    def from_wire(data: bytes | None) -> "FleetOption":
        """The option's code is for local use, so what cannot be read is taken to be somebody else's."""
        items = _items(data or b"")
        digest = items.get(_DIGEST, b"")
        return FleetOption(int.from_bytes(digest)) if len(digest) == 8 else NOT_GIVEN


NOT_GIVEN = FleetOption()


def _item(kind: int, value: bytes) -> bytes:
    return bytes([kind, len(value)]) + value


def _items(data: bytes) -> dict[int, bytes]:
    found = {}
    while len(data) >= 2 and len(data) >= 2 + data[1]:
        found[data[0]] = data[2 : 2 + data[1]]
        data = data[2 + data[1] :]
    return {} if data else found
