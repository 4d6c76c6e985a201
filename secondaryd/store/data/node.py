# cython: wraparound=False
"""The stored form of all the records at one name.

A node is a run of entries, in the order in which they came:

    type (2)  TTL (4)  RDATA length (2)  owner length (1)  RDATA  owner

The owner is left out when it is all lower case, since the node's key then tells it.
"""

from secondaryd.wire.constants import IN, RRSIG
from secondaryd.wire.octets import cut, freeze, paste, same
from secondaryd.wire.rdata import canonical
from secondaryd.wire.record import Record

MAX_NODE = 1 << 20
PAIRWISE = _PAIRWISE = 512
_LONGEST_SCAN = 4096
_SCRATCH = bytearray(255 + 10 + 0xFFFF)


def type_at(node: bytes, at: int) -> int:
    return node[at] << 8 | node[at + 1]


def ttl_at(node: bytes, at: int) -> int:
    high = node[at + 2] << 8 | node[at + 3]
    return high << 16 | node[at + 4] << 8 | node[at + 5]


def rdata_start(at: int) -> int:
    return at + 9


def rdata_end(node: bytes, at: int) -> int:
    return at + 9 + (node[at + 6] << 8 | node[at + 7])


def next_entry(node: bytes, at: int) -> int:
    return rdata_end(node, at) + node[at + 8]


def rdata_at(node: bytes, at: int) -> bytes:
    return cut(node, rdata_start(at), rdata_end(node, at))


def owner_at(node: bytes, at: int, name: bytes) -> bytes:
    """The owner as it was spelled, given the node's name in lower case."""
    return node[rdata_end(node, at) : next_entry(node, at)] if node[at + 8] else name


def covers_at(node: bytes, at: int) -> int:
    """The type that an RRSIG entry signs; 0 for any other entry."""
    if type_at(node, at) != RRSIG or rdata_end(node, at) - rdata_start(at) < 2:
        return 0
    return type_at(node, rdata_start(at))


def find(node: bytes, rtype: int, at: int) -> int:
    """The first entry of a type from `at` on, or -1."""
    while at < len(node):
        if type_at(node, at) == rtype:
            return at
        at = next_entry(node, at)
    return -1


def find_record(node: bytes, rtype: int, rdata: bytes) -> int:
    """The entry that is this record, whatever its TTL and letter case, or -1."""
    at = find(node, rtype, 0)
    while at >= 0:
        start = rdata_start(at)
        if rdata_end(node, at) - start == len(rdata):
            i = 0
            while i < len(rdata) and node[start + i] | 32 == rdata[i] | 32:
                i += 1
            if i == len(rdata) and (
                same(node, start, rdata, 0, i) or canonical(rtype, rdata_at(node, at)) == canonical(rtype, rdata)
            ):
                break
        at = find(node, rtype, next_entry(node, at))
    return at


def lowest_ttl(node: bytes, rtype: int) -> int:
    lowest = 0xFFFFFFFF
    at = find(node, rtype, 0)
    while at >= 0:
        lowest = min(lowest, ttl_at(node, at))
        at = find(node, rtype, next_entry(node, at))
    return lowest


def count(node: bytes) -> int:
    at = found = 0
    while at < len(node):
        at = next_entry(node, at)
        found += 1
    return found


def spelling(owner: bytes) -> bytes:
    """What an entry keeps of its owner."""
    at = 0
    while at < len(owner) and not 65 <= owner[at] <= 90:
        at += 1
    return owner if at < len(owner) else b""


def write_entry(
    buffer: bytearray, at: int, spelled: bytes, rtype: int, ttl: int, data: bytes, start: int, end: int
) -> int:
    """Write one entry at `buffer[at:]`, and return where it ends. Its RDATA is `data[start:end]`."""
    buffer[at] = rtype >> 8
    buffer[at + 1] = rtype & 0xFF
    for i in range(4):
        buffer[at + 2 + i] = ttl >> 24 - 8 * i & 0xFF
    buffer[at + 6] = end - start >> 8
    buffer[at + 7] = end - start & 0xFF
    buffer[at + 8] = len(spelled)
    at = paste(buffer, at + 9, data, start, end)
    return paste(buffer, at, spelled, 0, len(spelled)) if spelled else at


def entry(owner: bytes, rtype: int, ttl: int, rdata: bytes) -> bytes:
    return freeze(_SCRATCH, 0, write_entry(_SCRATCH, 0, spelling(owner), rtype, ttl, rdata, 0, len(rdata)))


def entries(node: bytes) -> list[bytes]:
    found = []
    at = 0
    while at < len(node):
        end = next_entry(node, at)
        found.append(cut(node, at, end))
        at = end
    return found


def content(one: bytes) -> bytes:
    """An entry's type, TTL and RDATA."""
    return cut(one, 0, 8) + rdata_at(one, 0)


def only_in(node: bytes, other: bytes) -> bytes:
    """The entries whose `content` the other node lacks. So an owner's spelling is no difference (RFC 1995 §7)."""
    if len(node) > _LONGEST_SCAN or len(other) > _LONGEST_SCAN:
        known = {content(one) for one in entries(other)}
        return b"".join([one for one in entries(node) if content(one) not in known])
    at = size = 0
    while at < len(node):
        end = next_entry(node, at)
        if not _has_content(other, node, at):
            size = paste(_SCRATCH, size, node, at, end)
        at = end
    return freeze(_SCRATCH, 0, size)


def _has_content(node: bytes, other: bytes, wanted: int) -> bool:
    at = 0
    while at < len(node):
        if same(node, at, other, wanted, wanted + 8) and same(
            node, rdata_start(at), other, rdata_start(wanted), rdata_end(other, wanted)
        ):
            return True
        at = next_entry(node, at)
    return False


def identity(one: bytes) -> bytes:
    """Equal for two entries of a node that are the same record, whatever their TTL and letter case."""
    return one[:2] + canonical(type_at(one, 0), rdata_at(one, 0))


def records(node: bytes, name: bytes) -> list[Record]:
    found = []
    at = 0
    while at < len(node):
        found.append(Record(owner_at(node, at, name), type_at(node, at), ttl_at(node, at), rdata_at(node, at)))
        at = next_entry(node, at)
    return found


def write_wire(found: list[bytes], node: bytes, name: bytes) -> None:
    """Append each record as `Record.to_wire` gives it."""
    buffer = _SCRATCH
    at = 0
    while at < len(node):
        owner = owner_at(node, at, name)
        size = paste(buffer, paste(buffer, 0, owner, 0, len(owner)), node, at, at + 2)
        buffer[size] = 0
        buffer[size + 1] = IN
        size = paste(buffer, size + 2, node, at + 2, at + 8)
        found.append(freeze(buffer, 0, paste(buffer, size, node, rdata_start(at), rdata_end(node, at))))
        at = next_entry(node, at)


def without_repeats(node: bytes) -> bytes:
    """Of each repeated record keep the first with the lowest TTL."""
    if not may_repeat(node):
        return node
    kept: dict[bytes, bytes] = {}
    for one in entries(node):
        key = identity(one)
        if key not in kept or ttl_at(one, 0) < ttl_at(kept[key], 0):
            kept[key] = one
    return b"".join(kept.values())


def may_repeat(node: bytes) -> bool:
    """False only if it is sure that no record is there twice. A long node is not looked into."""
    if len(node) > _PAIRWISE:
        return True
    first = 0
    while first < len(node):
        second = next_entry(node, first)
        while second < len(node):
            if _alike(node, first, second):
                return True
            second = next_entry(node, second)
        first = next_entry(node, first)
    return False


def _alike(node: bytes, first: int, second: int) -> bool:
    """Whether two entries have one type, and RDATA that differs at most in the bit that tells letter case."""
    length = rdata_end(node, first) - first
    if type_at(node, first) != type_at(node, second) or length != rdata_end(node, second) - second:
        return False
    i = 9
    while i < length and node[first + i] | 32 == node[second + i] | 32:
        i += 1
    return i == length
