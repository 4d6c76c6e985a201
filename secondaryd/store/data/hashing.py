"""What nodes add to the digest that `digest.py` describes. `hashing.pyx` takes the place of this module."""

from secondaryd.store.data.keys import ID_SIZE, MAX_KEY, name_of
from secondaryd.store.data.node import next_entry, rdata_end, rdata_start, type_at
from secondaryd.store.data.rows import unpacked
from secondaryd.store.header import CONTENT_BITS
from secondaryd.wire.octets import cut, paste
from secondaryd.wire.rdata import first_name, names_end, names_in
from secondaryd.wire.siphash import SipHash

_MASK = 0xFFFFFFFFFFFFFFFF
_CAPITAL = CONTENT_BITS + 1
_KEY_START = ID_SIZE
_HASH = SipHash(bytes(16))
_BUFFER = bytearray(MAX_KEY + 6 + 0xFFFF)


def sum_of_entries(key: bytes, key_at: int, key_end: int, node: bytes, at: int, end: int, origin: bytes) -> int:
    """Of the node `node[at:end]`, whose key is `key[key_at:key_end]`."""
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


def sum_of_rows(rows: bytes, origin: bytes) -> int:
    """Of stored nodes as `KeyCursor.rows` gives them."""
    return sum(sum_of_entries(key, 0, len(key), node, 0, len(node), origin) for key, node in unpacked(rows)) & _MASK
