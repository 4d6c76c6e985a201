# cython: wraparound=False
"""A version's digest: the sum, modulo 2**64, of a hash of each record. It guards against accidents.

The top byte also counts the capital letters in names, so that a flipped bit shows there too. Servers that have the same
content may spell it differently, and the journal does not follow an owner's spelling. They use only the CONTENT bits.

The order of the records does not count, so a change updates the digest at the cost of the change. A record's hash is
SipHash-2-4, with a key of zeros, of its node's key from the tree on, then its type, TTL and canonical RDATA.
Damage can make these functions raise IndexError or ValueError.
"""

from secondaryd.store.data.hashing import sum_of_entries, sum_of_rows
from secondaryd.store.data.keys import KeyMaker, tree_of
from secondaryd.store.data.node import entry
from secondaryd.store.header import CONTENT_BITS
from secondaryd.wire.name import is_within
from secondaryd.wire.reader import Reader

MASK = _MASK = 0xFFFFFFFFFFFFFFFF
CONTENT = CONTENT_BITS


def of_node(key: bytes, node: bytes, origin: bytes) -> int:
    return sum_of_entries(key, 0, len(key), node, 0, len(node), origin)


def of_rows(rows: bytes, origin: bytes) -> int:
    """Of stored nodes as `KeyCursor.rows` gives them."""
    return sum_of_rows(rows, origin)


def of_chunk(chunk: bytes, origin: bytes) -> int:
    """Of records as the journal keeps them."""
    keys = KeyMaker(0, origin)
    reader = Reader(chunk)
    total = 0
    while reader.remaining():
        reader.advance()
        if reader.rclass != 1 or not is_within(reader.owner, origin):
            raise ValueError("a record is not the zone's")
        key = keys.key(tree_of(reader.rtype, reader.rdata), reader.owner)
        total = total + of_node(key, entry(reader.owner, reader.rtype, reader.ttl, reader.rdata), origin) & _MASK
    return total
