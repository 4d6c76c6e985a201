"""`hashing.py` with raw pointers and no call for each field. Every length that is read is checked before it is used."""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy, memset

from secondaryd.store.data.keys cimport name_of
from secondaryd.wire.rdata cimport first_name, names_end, names_in
from secondaryd.wire.siphash cimport SipHash

from secondaryd.store import header
from secondaryd.store.data import keys

cdef enum:
    ROW_HEAD = 6
    ENTRY_HEAD = 9
    TYPE_AND_TTL = 6
    SHORT = 48  # If so many bytes can be read, copying them all is quicker than copying fewer.
    TYPES_WITH_NAMES = 64  # No type from this number on has any.

cdef Py_ssize_t KEY_START = keys.ID_SIZE, MAX_KEY = keys.MAX_KEY
cdef uint64_t CAPITAL = header.CONTENT_BITS + 1
cdef SipHash HASH = SipHash(bytes(16))
cdef bytearray BUFFER = bytearray(MAX_KEY + TYPE_AND_TTL + 0xFFFF)
cdef uint8_t *OUT = BUFFER
cdef bint[TYPES_WITH_NAMES] HAS_NAMES = [names_in(rtype) > 0 for rtype in range(TYPES_WITH_NAMES)]

include "lanes.pxi"


cpdef uint64_t sum_of_entries(
    bytes key, Py_ssize_t key_at, Py_ssize_t key_end, bytes node, Py_ssize_t at, Py_ssize_t end, bytes origin
) except? 0:
    return add_entries(NULL, key, key_at, key_end, node, at, end, origin)


cpdef uint64_t sum_of_rows(bytes rows, bytes origin) except? 0:
    cdef const uint8_t *data = rows
    cdef Py_ssize_t at = 0, key_at, node_at
    cdef uint64_t total = 0
    cdef Lanes lanes
    memset(lanes.counts, 0, sizeof(lanes.counts))
    while at < len(rows):
        key_at = at + ROW_HEAD
        if key_at > len(rows):
            raise IndexError("bytes out of range")
        node_at = key_at + u16(data + at)
        at = node_at + (u16(data + at + 2) << 16 | u16(data + at + 4))
        total += add_entries(&lanes, rows, key_at, node_at, rows, node_at, at, origin)
    return total + empty_lanes(&lanes)


cdef inline uint64_t add_entries(
    Lanes *lanes, bytes key, Py_ssize_t key_at, Py_ssize_t key_end, bytes node, Py_ssize_t at, Py_ssize_t end,
    bytes origin,
) except? 0:
    """With `lanes`, some hashes wait there, and are in a later sum."""
    if not (0 <= key_at <= key_end - KEY_START and key_end <= len(key) and 0 <= at <= end <= len(node)):
        raise IndexError("bytes out of range")
    cdef const uint8_t *key_data = key
    cdef const uint8_t *data = node
    cdef Py_ssize_t head = key_end - key_at - KEY_START, start, stop, size
    cdef uint8_t *message
    cdef uint64_t total = 0
    cdef int rtype
    cdef bint has_names
    if head > MAX_KEY or (key_data[key_end - 1] and head > 1):
        raise ValueError("a key is malformed")
    while at + ENTRY_HEAD <= end:
        rtype = u16(data + at)
        start = at + ENTRY_HEAD
        stop = start + u16(data + at + 6)
        if stop + data[at + 8] > end:
            break
        size = head + TYPE_AND_TTL + stop - start
        message = next_lane(lanes, size) if lanes and size <= LONGEST_IN_LANE else OUT
        copy(message, key_data + key_at + KEY_START, head, len(key) - key_at - KEY_START)
        memcpy(message + head, data + at, TYPE_AND_TTL)
        copy(message + head + TYPE_AND_TTL, data + start, stop - start, len(node) - start)
        has_names = rtype < TYPES_WITH_NAMES and HAS_NAMES[rtype]
        if has_names and may_have_capitals(data + start, stop - start, len(node) - start):
            total += CAPITAL * fold_names(message + head + TYPE_AND_TTL, rtype, node, start, stop)
        total += HASH.of(BUFFER, size) if message == OUT else fill_lane(lanes, size)
        at = stop + data[at + 8]
        if at > stop:
            total += CAPITAL * capitals_in_owner(node[stop:at], key[key_at:key_end], origin)
    if at != end:
        raise ValueError("a node is malformed")
    return total


cdef Py_ssize_t fold_names(uint8_t *rdata, int rtype, bytes node, Py_ssize_t start, Py_ssize_t stop) except -1:
    """`rdata` is a copy of `node[start:stop]`. Put its names in lower case, and count the letters that change."""
    cdef Py_ssize_t names_at = first_name(rtype, node, start, stop), count = 0, i
    for i in range(names_at - start, names_end(rtype, node, names_at, stop) - start):
        if is_capital(rdata[i]):
            rdata[i] += 32
            count += 1
    return count


cdef Py_ssize_t capitals_in_owner(bytes owner, bytes key, bytes origin) except -1:
    cdef Py_ssize_t count = 0
    cdef uint8_t byte
    if owner.lower() != name_of(key, origin):
        raise ValueError("a node is malformed")
    for byte in owner:
        count += is_capital(byte)
    return count


cdef inline bint may_have_capitals(const uint8_t *data, Py_ssize_t size, Py_ssize_t readable) noexcept:
    """A loop of fixed length becomes a few vector instructions."""
    cdef uint8_t i, found = 0
    if not size <= SHORT <= readable:
        return True
    for i in range(SHORT):
        found |= is_capital(data[i]) & (i < <uint8_t>size)
    return found


cdef inline bint is_capital(uint8_t byte) noexcept:
    return <uint8_t>(byte - 65) < 26


cdef inline void copy(uint8_t *to, const uint8_t *source, Py_ssize_t size, Py_ssize_t readable) noexcept:
    if size <= SHORT <= readable:
        memcpy(to, source, SHORT)
    else:
        memcpy(to, source, size)


cdef inline Py_ssize_t u16(const uint8_t *at) noexcept:
    return at[0] << 8 | at[1]
