# cython: wraparound=False
"""Where a node is stored:  generation (6)  tree (1)  the sort key of its name, less the zone's origin.

A generation is one copy of one zone. NSEC3 records and their signatures have a tree of their own, since their
owners do not exist as names (RFC 5155 §7.2.8).
"""

from secondaryd.wire.constants import NSEC3, RRSIG
from secondaryd.wire.name import from_key, write_key
from secondaryd.wire.octets import freeze, paste

ID_SIZE = 6
PREFIX_SIZE = 7
MAX_KEY = 511
NAMES = 0
HASHES = 1
_SCRATCH = bytearray(MAX_KEY)
_BASE32 = b"0123456789abcdefghijklmnopqrstuv"


def id_prefix(ident: int) -> bytes:
    return ident.to_bytes(ID_SIZE, "big")


def tree_of(rtype: int, rdata: bytes) -> int:
    """NAMES or HASHES."""
    return rtype == NSEC3 or (rtype == RRSIG and len(rdata) >= 2 and rdata[0] == 0 and rdata[1] == NSEC3)


def name_of(key: bytes, origin: bytes) -> bytes:
    return from_key(key, PREFIX_SIZE, origin)


class KeyMaker:
    """The keys of one generation of one zone."""

    def __init__(self, generation: int, origin: bytes) -> None:
        self._buffer = bytearray(id_prefix(generation).ljust(MAX_KEY, b"\0"))
        self._start = PREFIX_SIZE
        self._origin_size = len(origin)

    def key(self, tree: int, name: bytes) -> bytes:
        """`name` must lie in the zone."""
        self._buffer[self._start - 1] = tree
        return freeze(self._buffer, 0, write_key(self._buffer, self._start, name, len(name) - self._origin_size))


def node_key(generation: bytes, name: bytes, origin_size: int) -> bytes:
    """As `KeyMaker.key` in NAMES, for one thread that reads many zones. `generation` is an `id_prefix`."""
    buffer = _SCRATCH
    buffer[paste(buffer, 0, generation, 0, len(generation))] = NAMES
    return freeze(buffer, 0, write_key(buffer, len(generation) + 1, name, len(name) - origin_size))


def node_name(key: bytes, origin: bytes) -> bytes:
    """As `name_of`, for the same thread. Most owners of denial records are one plain label, which needs only a copy."""
    end = len(key) - 1
    at = start = PREFIX_SIZE
    while at < end and key[at] > 1:
        at += 1
    if at != end:
        return name_of(key, origin)
    buffer = _SCRATCH
    buffer[0] = end - start
    return freeze(buffer, 0, paste(buffer, paste(buffer, 1, key, start, end), origin, 0, len(origin)))


def hash_key(generation: bytes, digest: bytes) -> bytes:
    """As `node_key`, for the NSEC3 record of a SHA-1 digest. Its owner is the digest in base 32, below the origin."""
    buffer = _SCRATCH
    at = paste(buffer, 0, generation, 0, len(generation)) + 1
    buffer[at - 1] = HASHES
    for group in range(4):
        bits = 0
        for i in range(5):
            bits = bits << 8 | digest[5 * group + i]
        for i in range(8):
            buffer[at] = _BASE32[bits >> 35 - 5 * i & 31]
            at += 1
    buffer[at] = 0
    return freeze(buffer, 0, at + 1)
