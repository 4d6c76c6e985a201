"""`hashing.py` with raw pointers and no call for each field. Every length that is read is checked before it is used."""

from libc.stdint cimport uint8_t
from libc.string cimport memcpy

from secondaryd.store.data.keys cimport name_of
from secondaryd.wire.rdata cimport first_name, names_end, names_in
from secondaryd.wire.siphash cimport SipHash

from secondaryd.store import header
from secondaryd.store.data import keys

cdef enum:
    ENTRY_HEAD = 9
    TYPE_AND_TTL = 6
    SHORT = 32  # If so many bytes can be read, copying them all is quicker than copying fewer.

cdef Py_ssize_t KEY_START = keys.ID_SIZE, MAX_KEY = keys.MAX_KEY
cdef uint64_t CAPITAL = header.CONTENT_BITS + 1
cdef SipHash HASH = SipHash(bytes(16))
cdef bytearray BUFFER = bytearray(MAX_KEY + TYPE_AND_TTL + 0xFFFF)
cdef uint8_t *OUT = BUFFER


cpdef uint64_t sum_of_entries(
    bytes key, Py_ssize_t key_at, Py_ssize_t key_end, bytes node, Py_ssize_t at, Py_ssize_t end, bytes origin
) except? 0:
    if not (0 <= key_at <= key_end - KEY_START and key_end <= len(key) and 0 <= at <= end <= len(node)):
        raise IndexError("bytes out of range")
    cdef const uint8_t *key_data = key
    cdef const uint8_t *data = node
    cdef Py_ssize_t head = key_end - key_at - KEY_START, start, stop, names_at, i
    cdef uint8_t *rdata
    cdef uint64_t total = 0
    cdef int rtype
    if head > MAX_KEY or (key_data[key_end - 1] and head > 1):
        raise ValueError("a key is malformed")
    copy(OUT, key_data + key_at + KEY_START, head, len(key) - key_at - KEY_START)
    rdata = OUT + head + TYPE_AND_TTL
    while at + ENTRY_HEAD <= end:
        rtype = data[at] << 8 | data[at + 1]
        start = at + ENTRY_HEAD
        stop = start + (data[at + 6] << 8 | data[at + 7])
        memcpy(OUT + head, data + at, TYPE_AND_TTL)
        at = stop + data[at + 8]
        if at > end:
            break
        copy(rdata, data + start, stop - start, len(node) - start)
        if names_in(rtype) and (stop - start > SHORT or count_capitals(data + start, stop - start)):
            names_at = first_name(rtype, node, start, stop)
            for i in range(names_at, names_end(rtype, node, names_at, stop)):
                if 65 <= data[i] <= 90:
                    rdata[i - start] += 32
                    total += CAPITAL
        total += HASH.of(BUFFER, head + TYPE_AND_TTL + stop - start)
        if at > stop:
            if node[stop:at].lower() != name_of(key[key_at:key_end], origin):
                raise ValueError("a node is malformed")
            total += CAPITAL * count_capitals(data + stop, at - stop)
    if at != end:
        raise ValueError("a node is malformed")
    return total


cdef inline void copy(uint8_t *to, const uint8_t *source, Py_ssize_t size, Py_ssize_t readable) noexcept:
    if size <= SHORT <= readable:
        memcpy(to, source, SHORT)
    else:
        memcpy(to, source, size)


cdef inline Py_ssize_t count_capitals(const uint8_t *data, Py_ssize_t size) noexcept:
    cdef Py_ssize_t i, count = 0
    for i in range(size):
        count += <uint8_t>(data[i] - 65) < 26
    return count
