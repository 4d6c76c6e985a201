# cython: wraparound=False
"""A version's digest: the sum, modulo 2**64, of a hash of each record. It guards against accidents.

The top byte also counts the capital letters in names, so that a flipped bit shows there too. Servers that have the same
content may spell it differently, and the journal does not follow an owner's spelling. They use only the CONTENT bits.

The order of the records does not count, so a change updates the digest at the cost of the change. A record's hash is
SipHash-2-4, with a key of zeros, of its node's key from the tree on, then its type, TTL and canonical RDATA.
Damage can make these functions raise IndexError or ValueError.
"""

from secondaryd.store.data.keys import ID_SIZE, MAX_KEY, KeyMaker, name_of, tree_of
from secondaryd.store.data.node import entry, next_entry, rdata_end, rdata_start, type_at
from secondaryd.store.header import CONTENT_BITS
from secondaryd.wire.name import is_within
from secondaryd.wire.octets import cut, paste
from secondaryd.wire.rdata import first_name, names_end, names_in
from secondaryd.wire.reader import Reader
from secondaryd.wire.siphash import SipHash

MASK = _MASK = 0xFFFFFFFFFFFFFFFF
CONTENT = CONTENT_BITS
_CAPITAL = CONTENT + 1
_KEY_START = ID_SIZE
_HASH = SipHash(bytes(16))
_BUFFER = bytearray(MAX_KEY + 6 + 0xFFFF)


def of_node(key: bytes, node: bytes, origin: bytes) -> int:
    return _sum(key, 0, len(key), node, 0, len(node), origin)


def of_row(rows: bytes, key_at: int, node_at: int, end: int, origin: bytes) -> int:
    return _sum(rows, key_at, node_at, rows, node_at, end, origin)


def of_rows(rows: bytes, origin: bytes) -> int:
    """Of stored nodes as `KeyCursor.rows` gives them."""
    total = 0
    at = 0
    while at < len(rows):
        node_at = at + 6 + type_at(rows, at)
        end = node_at + (type_at(rows, at + 2) << 16 | type_at(rows, at + 4))
        total = total + of_row(rows, at + 6, node_at, end, origin) & _MASK
        at = end
    return total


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


def _sum(key: bytes, key_at: int, key_end: int, node: bytes, at: int, end: int, origin: bytes) -> int:
    buffer = _BUFFER
    if key[key_end - 1] and key_end - key_at > _KEY_START + 1:
        raise ValueError("a key is malformed")
    head = paste(buffer, 0, key, key_at + _KEY_START, key_end)
    total = 0
    while at < end:
        rdata_at = paste(buffer, head, node, at, at + 6)
        start = rdata_start(at)
        stop = rdata_end(node, at)
        size = paste(buffer, rdata_at, node, start, stop)
        rtype = type_at(node, at)
        if names_in(rtype):
            names_at = first_name(rtype, node, start, stop)
            for i in range(names_at, names_end(rtype, node, names_at, stop)):
                if 65 <= node[i] <= 90:
                    buffer[rdata_at + i - start] = node[i] + 32
                    total = total + _CAPITAL
        total = total + _HASH.of(buffer, size) & _MASK
        at = next_entry(node, at)
        if at > end or (at != stop and cut(node, stop, at).lower() != name_of(cut(key, key_at, key_end), origin)):
            raise ValueError("a node is malformed")
        for i in range(stop, at):
            if 65 <= node[i] <= 90:
                total = total + _CAPITAL & _MASK
    return total
