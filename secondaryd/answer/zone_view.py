"""Finding names in one version of one zone."""

from secondaryd.answer.codes import ALIAS, CUT, FOUND, MISSING
from secondaryd.store.data.keys import ID_SIZE, PREFIX_SIZE, hash_key, node_key, node_name
from secondaryd.store.data.node import find, next_entry, rdata_end, rdata_start, ttl_at, type_at
from secondaryd.store.header import DEADLINE_AT, GENERATION_AT, VERSION_AT
from secondaryd.store.lmdb.cursor import KeyCursor
from secondaryd.wire.constants import DNAME, NS, NSEC, NSEC3, NSEC3PARAM, SOA
from secondaryd.wire.nsec3hash import nsec3_hash
from secondaryd.wire.octets import cut, double_at, int64_at, same

MAX_ITERATIONS = 2500  # The most that RFC 5155 §10.3 allows. A chain with more is not used in proofs.
MAX_STEPS_BACK = 64
MAX_OTHER_LINKS = 4096  # In a row. A chain without opt-out can have hundreds of links for each of a chain with it.
MAX_KEPT_BYTES = 16 << 10


class ZoneView:
    """Names given to it are in lower case and inside the zone. A node of b"" is an empty non-terminal.

    Making one reads nothing but the stored header. Call `read_apex` before looking for names.
    """

    def __init__(self, cursor: KeyCursor, origin: bytes, header: bytes) -> None:
        self._cursor = cursor
        self._header = header
        self._generation = cut(header, GENERATION_AT, GENERATION_AT + ID_SIZE)
        self.deadline = double_at(header, DEADLINE_AT)
        self.version = int64_at(header, VERSION_AT)
        self.origin = origin
        self.apex = self.parameters = self.node = b""
        self._apex_wildcard: bytes | None = None
        self.negative_ttl = self.at = self.count_at = 0
        self.uses_nsec = self._apex_is_alias = self._knows_wildcard = False

    def is_at(self, name: bytes, at: int) -> bool:
        """Whether `name[at:]` is the origin."""
        return len(name) - at == len(self.origin) and same(name, at, self.origin, 0, len(self.origin))

    def drop_large_nodes(self) -> None:
        """Call it when turning to another zone, so that an open zone holds at most MAX_KEPT_BYTES."""
        if len(self.apex) + len(self.node) + len(self._apex_wildcard or b"") > MAX_KEPT_BYTES:
            self.apex = self.node = b""
            self._apex_wildcard, self._knows_wildcard = None, False

    def serial(self) -> int:
        return self._soa_number(0)

    def soa_expire(self) -> int:
        return self._soa_number(3)

    def _soa_number(self, index: int) -> int:
        """The header ends with the five numbers of the SOA record."""
        header = self._header
        number = 0
        for at in range(len(header) - 20 + 4 * index, len(header) - 16 + 4 * index):
            number = number << 8 | header[at]
        return number

    def read_apex(self) -> None:
        if not self.apex:
            self._read_apex()

    def _read_apex(self) -> None:
        apex = self.apex = self.get(self.origin) or b""
        at = 0
        while at < len(apex):
            rtype = type_at(apex, at)
            if rtype == SOA:
                self.negative_ttl = min(ttl_at(apex, at), self._soa_number(4))  # RFC 9077
            elif rtype == NSEC:
                self.uses_nsec = True
            elif rtype == DNAME:
                self._apex_is_alias = True
            elif rtype == NSEC3PARAM and not self.parameters:
                self.parameters = _nsec3_parameters(cut(apex, rdata_start(at), rdata_end(apex, at)))
            at = next_entry(apex, at)

    def _key(self, name: bytes) -> bytes:
        return node_key(self._generation, name, len(self.origin))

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
        key = self._key(name)
        nearest = b""
        end = PREFIX_SIZE
        while True:
            while key[end]:
                end += 1
            end += 1
            # The nearest key also speaks for the empty non-terminals above it, which saves seeking each.
            if not same(nearest, 0, key, 0, end):
                nearest = self._cursor.at_or_after(key if end == len(key) else cut(key, 0, end))
                if not same(nearest, 0, key, 0, end):
                    return MISSING
            self.at = label_before(name, self.at)
            self.node = b""
            if len(nearest) == end:
                self.node = self._cursor.value()
                if find(self.node, NS, 0) >= 0 and (self.at or not parent_side):
                    return CUT
                if self.at and find(self.node, DNAME, 0) >= 0:
                    return ALIAS
            if not self.at:
                return FOUND

    def get(self, name: bytes) -> bytes | None:
        """The node at a name, whatever lies above it."""
        key = self._key(name)
        nearest = self._cursor.at_or_after(key)
        if not same(nearest, 0, key, 0, len(key)):
            return None
        return self._cursor.value() if len(nearest) == len(key) else b""

    def wildcard(self, name: bytes, at: int) -> bytes | None:
        """The node of the wildcard below `name[at:]`."""
        if len(name) - at > len(self.origin):
            return self.get(b"\1*" + cut(name, at, len(name)))
        if not self._knows_wildcard:
            self._apex_wildcard = self.get(b"\1*" + self.origin)
            self._knows_wildcard = True
        return self._apex_wildcard

    def nsec(self, name: bytes) -> tuple[bytes, bytes] | None:
        """The owner and node of the NSEC record that matches or covers a name."""
        key = self._key(name)
        for _ in range(MAX_STEPS_BACK):
            key = self._at_or_before(key)
            if not key:
                break
            owner = node_name(key, self.origin)
            node = self._cursor.value()
            if find(node, NSEC, 0) < 0 and self.walk(owner, False) in (CUT, ALIAS) and self.at:
                owner = cut(owner, self.at, len(owner))  # It is glue, or hidden data: go to what hides it.
                node = self.node
            if find(node, NSEC, 0) >= 0:
                return owner, node
            key = self._key(owner)[:-1]
        return None

    def nsec3(self, name: bytes) -> tuple[bool, bytes, bytes]:
        """Whether an NSEC3 record matches a name, and the owner and node of the one that matches or covers it.

        The node is empty if there is neither.
        """
        key = wanted = hash_key(self._generation, self._hash(name))
        has_wrapped = False
        for _ in range(MAX_OTHER_LINKS):
            key = self._at_or_before(key)
            if not key and not has_wrapped:  # The chain is a ring: the last record covers what comes before the first.
                key, has_wrapped = self._at_or_before(wanted[:PREFIX_SIZE] + b"\xff"), True
            if not key:
                break
            node = self._cursor.value()
            if self._in_chain(node):
                return key == wanted, node_name(key, self.origin), node
            key = key[:-1]
        return False, b"", b""

    def _at_or_before(self, key: bytes) -> bytes:
        """Move to the last key of the same zone and tree that is not after `key`, and return it; or b"".

        A step back from the apex gives less than the tree's prefix, and nothing lies there.
        """
        if len(key) < PREFIX_SIZE:
            return b""
        found = self._cursor.at_or_before(key)
        return found if same(found, 0, key, 0, PREFIX_SIZE) else b""

    def _hash(self, name: bytes) -> bytes:
        parameters = self.parameters
        return nsec3_hash(name, cut(parameters, 3, len(parameters)), parameters[0] << 8 | parameters[1])

    def _in_chain(self, node: bytes) -> bool:
        """While a zone changes its salt it holds two chains."""
        at = find(node, NSEC3, 0)
        while at >= 0:
            start = rdata_start(at) + 2
            end = start + len(self.parameters)
            if end <= rdata_end(node, at) and same(node, start, self.parameters, 0, end - start):
                return True
            at = find(node, NSEC3, next_entry(node, at))
        return False


def label_before(name: bytes, at: int) -> int:
    """Where the label that ends at `at` begins."""
    start = 0
    while start + name[start] + 1 < at:
        start += name[start] + 1
    return start


def _nsec3_parameters(rdata: bytes) -> bytes:
    """The iterations, salt length and salt of an NSEC3PARAM record; empty if it cannot be used."""
    whole = len(rdata) >= 5 and len(rdata) == 5 + rdata[4]
    usable = whole and rdata[0] == 1 and rdata[1] == 0 and rdata[2] << 8 | rdata[3] <= MAX_ITERATIONS
    return rdata[2:] if usable else b""
