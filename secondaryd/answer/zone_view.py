"""Finding names in one version of one zone."""

from hashlib import sha1

import lmdb

from secondaryd.answer.codes import ALIAS, CUT, FOUND, MISSING
from secondaryd.store.header import Header
from secondaryd.store.keys import HASHES, NAMES, PREFIX_SIZE, KeyMaker, name_of
from secondaryd.store.node import find, next_entry, rdata_end, rdata_start, ttl_at
from secondaryd.wire.constants import DNAME, NS, NSEC, NSEC3, NSEC3PARAM, SOA
from secondaryd.wire.octets import cut, freeze

MAX_ITERATIONS = 2500  # The most that RFC 5155 §10.3 allows. A chain with more is not used in proofs.
MAX_STEPS_BACK = 64
_LABEL = bytearray([32] * 33)
_BASE32 = b"0123456789abcdefghijklmnopqrstuv"


class ZoneView:
    """Names given to it are in lower case and inside the zone. A node of b"" is an empty non-terminal."""

    def __init__(self, cursor: "lmdb.Cursor[bytes]", origin: bytes, header: Header) -> None:
        self._seek = cursor.set_range
        self._key = cursor.key
        self._value = cursor.value
        self._cursor = cursor
        self._keys = KeyMaker(header.generation, origin)
        self.origin = origin
        self.deadline = header.deadline
        soa = header.soa
        self.serial = soa.serial
        self.soa_expire = soa.expire
        self.apex = self.get(origin) or b""
        self.negative_ttl = min(ttl_at(self.apex, find(self.apex, SOA, 0)), soa.minimum)  # RFC 9077
        self.parameters = _nsec3_parameters(self.apex)
        self.uses_nsec = find(self.apex, NSEC, 0) >= 0
        self._apex_is_alias = find(self.apex, DNAME, 0) >= 0
        self.apex_wildcard = self.get(b"\1*" + origin) if len(origin) < 254 else None
        self.node = b""
        self.at = 0

    def walk(self, name: bytes, parent_side: bool) -> int:
        """Go down from the apex towards a name. `node` and `name[at:]` are then the last node and name reached.

        With `parent_side`, a cut at the name itself is FOUND.
        """
        self.node = self.apex
        self.at = len(name) - len(self.origin)
        if not self.at:
            return FOUND
        if self._apex_is_alias:
            return ALIAS
        key = self._keys.key(NAMES, name)
        nearest = b""
        end = PREFIX_SIZE
        while True:
            while key[end]:
                end += 1
            end += 1
            # The nearest key also speaks for the empty non-terminals above it, which saves seeking each.
            if not _shares(nearest, key, end):
                nearest = self._key() if self._seek(key if end == len(key) else cut(key, 0, end)) else b""
                if not _shares(nearest, key, end):
                    return MISSING
            self.at = label_before(name, self.at)
            self.node = b""
            if len(nearest) == end:
                self.node = self._value()
                if find(self.node, NS, 0) >= 0 and (self.at or not parent_side):
                    return CUT
                if self.at and find(self.node, DNAME, 0) >= 0:
                    return ALIAS
            if not self.at:
                return FOUND

    def get(self, name: bytes) -> bytes | None:
        """The node at a name, whatever lies above it."""
        key = self._keys.key(NAMES, name)
        nearest = self._key() if self._seek(key) else b""
        if not _shares(nearest, key, len(key)):
            return None
        return self._value() if len(nearest) == len(key) else b""

    def wildcard(self, name: bytes, at: int) -> bytes | None:
        """The node of the wildcard below `name[at:]`."""
        return self.apex_wildcard if len(name) - at == len(self.origin) else self.get(b"\1*" + name[at:])

    def nsec(self, name: bytes) -> tuple[bytes, bytes] | None:
        """The owner and node of the NSEC record that matches or covers a name."""
        key = self._keys.key(NAMES, name)
        for _ in range(MAX_STEPS_BACK):
            if not self._at_or_before(key):
                break
            key = self._key()
            owner = name_of(key, self.origin)
            node = self._value()
            if find(node, NSEC, 0) >= 0:
                return owner, node
            if self.walk(owner, False) in (CUT, ALIAS) and self.at:  # Glue, or hidden data: go to what hides it.
                key = self._keys.key(NAMES, owner[self.at :])
            else:
                key = key[:-1]
        return None

    def nsec3(self, name: bytes) -> tuple[bool, bytes, bytes]:
        """Whether an NSEC3 record matches a name, and the owner and node of the one that matches or covers it.

        The node is empty if there is neither.
        """
        key = wanted = self._keys.key(HASHES, self._hashed(name))
        for _ in range(MAX_STEPS_BACK):
            if not self._at_or_before(key) and not self._at_or_before(
                wanted[:PREFIX_SIZE] + b"\xff"
            ):  # The chain is a ring.
                break
            key = self._key()
            node = self._value()
            if self._in_chain(node):
                return key == wanted, name_of(key, self.origin), node
            key = key[:-1]
        return False, b"", b""

    def _at_or_before(self, key: bytes) -> bool:
        """Move the cursor to the last key of the same key prefix that is not after `key`."""
        if self._seek(key):
            if self._key() == key:
                return True
            moved = self._cursor.prev()
        else:
            moved = self._cursor.last()
        return bool(moved) and _shares(self._key(), key, PREFIX_SIZE)

    def _hashed(self, name: bytes) -> bytes:
        """The owner of the name's NSEC3 record (RFC 5155 §5)."""
        parameters = self.parameters
        salt = cut(parameters, 3, len(parameters))
        digest = name
        for _ in range((parameters[0] << 8 | parameters[1]) + 1):
            digest = sha1(digest + salt).digest()
        label = _LABEL
        for group in range(4):
            bits = 0
            for i in range(5):
                bits = bits << 8 | digest[5 * group + i]
            for i in range(8):
                label[1 + 8 * group + i] = _BASE32[bits >> 35 - 5 * i & 31]
        return freeze(label, 0, len(label)) + self.origin

    def _in_chain(self, node: bytes) -> bool:
        """While a zone changes its salt it holds two chains."""
        at = find(node, NSEC3, 0)
        while at >= 0:
            start = rdata_start(at) + 2
            end = start + len(self.parameters)
            if end <= rdata_end(node, at) and cut(node, start, end) == self.parameters:
                return True
            at = find(node, NSEC3, next_entry(node, at))
        return False


def label_before(name: bytes, at: int) -> int:
    """Where the label that ends at `at` begins."""
    start = 0
    while start + name[start] + 1 < at:
        start += name[start] + 1
    return start


def _shares(key: bytes, other: bytes, count: int) -> bool:
    """Whether two keys have the same first `count` bytes."""
    if len(key) < count or len(other) < count:
        return False
    while count and key[count - 1] == other[count - 1]:
        count -= 1
    return not count


def _nsec3_parameters(apex: bytes) -> bytes:
    """The iterations, salt length and salt of the first usable NSEC3PARAM record; empty if there is none."""
    at = find(apex, NSEC3PARAM, 0)
    while at >= 0:
        rdata = apex[rdata_start(at) : rdata_end(apex, at)]
        whole = len(rdata) >= 5 and len(rdata) == 5 + rdata[4]
        if whole and rdata[0] == 1 and rdata[1] == 0 and rdata[2] << 8 | rdata[3] <= MAX_ITERATIONS:
            return rdata[2:]
        at = find(apex, NSEC3PARAM, next_entry(apex, at))
    return b""
