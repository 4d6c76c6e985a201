"""Puts nodes in key order before they are written, for a source such as a zone file whose names come in any order.

Written as they come, each slice would touch pages all over the zone, and each commit would write them all again.
"""

from bisect import bisect_left
from collections.abc import Iterator
from operator import itemgetter

import msgspec

from secondaryd.store.data.collector import in_key_order

MAX_BYTES = 64 << 20
Rows = list[tuple[bytes, bytes]]

SLICE_BYTES = 512 << 10  # In one write
RUN_BYTES = 128 << 10  # Small enough to be sorted within the processor's cache
_BLOCK_NODES = 8
_decode = msgspec.msgpack.Decoder(Rows).decode


class Sorter:
    """Takes sorted runs and merges them. Meanwhile they are packed into blocks, at a third of the memory."""

    def __init__(self) -> None:
        self.size = 0
        self._blocks: list[tuple[bytes, bytes]] = []  # The first key of each, and its packed nodes.

    def add(self, run: Rows) -> None:
        for start in range(0, len(run), _BLOCK_NODES):
            packed = msgspec.msgpack.encode(run[start : start + _BLOCK_NODES])
            self._blocks.append((run[start][0], packed))
            self.size += len(packed)

    def drain(self) -> Iterator[Rows]:
        """All the nodes, in key order and each key once, a slice at a time."""
        blocks, self._blocks, self.size = self._blocks, [], 0
        blocks.sort(key=itemgetter(0))
        blocks.reverse()
        pending: Rows = []
        while blocks:
            taken = 0
            while blocks and taken < SLICE_BYTES:
                packed = blocks.pop()[1]
                pending += _decode(packed)
                taken += len(packed)
            nodes = in_key_order(pending)
            ready = bisect_left(nodes, blocks[-1][0], key=itemgetter(0)) if blocks else len(nodes)
            pending = nodes[ready:]  # A later block may have keys among these.
            yield nodes[:ready]
