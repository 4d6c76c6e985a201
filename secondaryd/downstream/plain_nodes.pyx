"""Turns stored nodes into the records of a transfer, with raw pointers and no call for each field.

It stops at the first node that is not plain: one that does not fit, has an escape in its key, holds the SOA record or
is damaged. The packer takes that one. Every length that is read is checked before it is used. `store/data/node.py` and
`KeyCursor.rows` give the forms.
"""

from libc.stdint cimport uint16_t, uint32_t, uint64_t
from libc.string cimport memchr, memcpy, memset

from secondaryd.wire.rdata cimport first_name, is_compressible, names_in
from secondaryd.wire.writer cimport Writer

from secondaryd.store.lmdb import cursor
from secondaryd.store.data import keys
from secondaryd.wire import constants

cdef extern from "<endian.h>" nogil:
    uint64_t be64toh(uint64_t)

cdef enum:
    SLOT_BITS = 12
    POINTER_RANGE = 0x4000
    MAX_NAME = 255
    MAX_LABELS = 127
    ENTRY_HEAD = 9
    RECORD_HEAD = 10
    SHORT = 48  # If so many bytes can be read and written, copying them all is quicker than copying fewer.
    OLD_TYPES = 16  # No type from this number on is compressed.

cdef Py_ssize_t ROW_HEAD = cursor.ROW_HEAD.size, KEY_PREFIX = keys.PREFIX_SIZE
cdef int SOA = constants.SOA, IN = constants.IN
# For each type: how many names in its RDATA may be compressed, and how many bytes come before them
cdef int[OLD_TYPES] NAME_COUNTS = [names_in(rtype) if is_compressible(rtype) else 0 for rtype in range(OLD_TYPES)]
cdef int[OLD_TYPES] NAME_OFFSETS = [first_name(rtype, b"", 0, 0) for rtype in range(OLD_TYPES)]

ctypedef const unsigned char *Bytes

cdef struct Output:
    unsigned char *data
    Py_ssize_t size, full, records
    Bytes rows_end
    Py_ssize_t origin_size
    Py_ssize_t origin_at  # Where the zone's name was written, or 0
    uint16_t labels[1 << SLOT_BITS]  # Where a label was last written before a given suffix. A collision costs bytes.


cpdef tuple append_plain(Writer writer, bytes rows, Py_ssize_t at, bytes origin, Py_ssize_t full):
    if at < 0 or writer.size <= 0 or full > min(POINTER_RANGE, len(writer.buffer)) or not is_name(origin, len(origin)):
        raise ValueError("not a place to append records")
    cdef Output out
    cdef Bytes data = rows
    cdef unsigned char[MAX_NAME + SHORT] name
    cdef Py_ssize_t node, end, records = 0
    out.data, out.size, out.full, out.records = writer.buffer, writer.size, full, 0
    out.rows_end = data + len(rows)
    out.origin_size = len(origin)
    out.origin_at = 0
    memset(out.labels, 0, sizeof(out.labels))
    while at + ROW_HEAD <= len(rows):
        node = at + ROW_HEAD + u16(data + at)
        end = node + (u16(data + at + 2) << 16 | u16(data + at + 4))
        if end > len(rows) or not read_name(name, data + at + ROW_HEAD + KEY_PREFIX, data + node, origin):
            break
        if not append_node(&out, data, node, end, name, node - at - ROW_HEAD - KEY_PREFIX):
            break
        if not out.origin_at:
            out.origin_at = find_name(&out, origin)
        at, writer.size, records = end, out.size, out.records
    return at, records


cdef bint append_node(Output *out, Bytes data, Py_ssize_t at, Py_ssize_t end, Bytes name, Py_ssize_t origin) noexcept:
    """`origin` is where the zone's name begins in `name`, which is followed by SHORT spare bytes."""
    cdef Py_ssize_t rdata, rdata_end, spelled, body, longest, known, owner_at = 0
    while at + ENTRY_HEAD <= end:
        rdata, spelled = at + ENTRY_HEAD, data[at + 8]
        rdata_end = rdata + u16(data + at + 6)
        longest = max(spelled, origin + out.origin_size) + RECORD_HEAD + rdata_end - rdata
        if rdata_end + spelled > end or out.size + longest + SHORT > out.full:
            return False
        if u16(data + at) == SOA or spelled and not is_name(data + rdata_end, spelled):
            return False
        if spelled:
            append_name(out, data + rdata_end, out.rows_end, MAX_NAME, 0)
        elif owner_at:
            append_pointer(out, owner_at)
        else:
            known = origin if out.origin_at else MAX_NAME
            owner_at = append_name(out, name, name + MAX_NAME + SHORT, known, out.origin_at)
        body = out.size
        memcpy(out.data + body, data + at, 2)
        set_u16(out.data + body + 2, IN)
        memcpy(out.data + body + 4, data + at + 2, 4)
        out.size += RECORD_HEAD
        append_rdata(out, u16(data + at), data + rdata, data + rdata_end)
        set_u16(out.data + body + 8, out.size - body - RECORD_HEAD)
        out.records += 1
        at = rdata_end + spelled
    return at == end


cdef inline void append_rdata(Output *out, int rtype, Bytes at, Bytes end) noexcept:
    """It has one name or two. If either is malformed, it goes as it is."""
    cdef Py_ssize_t first, second = 0
    cdef Bytes names
    if rtype < OLD_TYPES and NAME_COUNTS[rtype] and NAME_OFFSETS[rtype] < end - at:
        names = at + NAME_OFFSETS[rtype]
        first = name_size(names, end - names)
        if first and (NAME_COUNTS[rtype] == 1 or (second := name_size(names + first, end - names - first))):
            append(out, at, names - at, out.rows_end)
            append_name(out, names, out.rows_end, MAX_NAME, 0)
            if second:
                append_name(out, names + first, out.rows_end, MAX_NAME, 0)
            at = names + first + second
    append(out, at, end - at, out.rows_end)


cdef Py_ssize_t append_name(Output *out, Bytes name, Bytes readable, Py_ssize_t known, Py_ssize_t suffix) noexcept:
    """Append a sound name, in no more bytes than it has. Return what a pointer to it would hold; 0 for the root.

    If `suffix` is not 0, the name from `known` on stands there already.
    """
    cdef unsigned char[MAX_LABELS] starts
    cdef Py_ssize_t count = 0, new = 0, found, start = out.size
    while new < known and name[new]:
        starts[count] = new
        count += 1
        new += name[new] + 1
    while count and (found := find(out, name + starts[count - 1], readable, suffix)):
        count -= 1
        suffix, new = found, starts[count]
    append(out, name, new if suffix else new + 1, readable)
    if suffix:
        append_pointer(out, suffix)
    while count:
        count -= 1
        out.labels[slot(name + starts[count], suffix)] = start + starts[count]
        suffix = start + starts[count]
    return suffix


cdef Py_ssize_t find_name(Output *out, Bytes name) noexcept:
    """Where a whole name stands, or 0."""
    if not name[0]:
        return 0
    cdef Bytes rest = name + name[0] + 1
    cdef Py_ssize_t suffix = find_name(out, rest)
    return find(out, name, rest, suffix) if suffix or not rest[0] else 0


cdef inline Py_ssize_t find(Output *out, Bytes label, Bytes readable, Py_ssize_t suffix) noexcept:
    """Where a label stands before the name at `suffix`, or 0."""
    cdef Py_ssize_t found = out.labels[slot(label, suffix)], after = found + label[0] + 1
    if not found or not is_same_label(out.data + found, label, readable):
        return 0
    if out.data[after] >= 0xC0:
        after = u16(out.data + after) & POINTER_RANGE - 1
    elif not out.data[after]:
        after = 0
    return found if after == suffix else 0


cdef inline bint is_same_label(Bytes written, Bytes label, Bytes readable) noexcept:
    """The length comes first. For so few bytes, a call of memcmp costs more."""
    cdef Py_ssize_t i
    if label[0] < 8 <= readable - label:
        return not (u64(written) ^ u64(label)) >> 56 - 8 * label[0]
    for i in range(label[0] + 1):
        if written[i] != label[i]:
            return False
    return True


cdef inline uint32_t slot(Bytes label, Py_ssize_t suffix) noexcept:
    cdef uint32_t length = label[0]
    cdef uint32_t mixed = label[1] | label[length + 1 >> 1] << 8 | <uint32_t>u16(label + length - 1) << 16
    return <uint32_t>((mixed ^ <uint32_t>(suffix << 6 | length) * 0x85EBCA6BU) * 0x9E3779B1U) >> 32 - SLOT_BITS


cdef bint read_name(unsigned char *name, Bytes key, Bytes end, bytes origin) noexcept:
    """The labels of a key run from right to left, each closed by a zero byte. They take as many bytes as in a name."""
    cdef Py_ssize_t length
    cdef Bytes zero
    if not 0 <= end - key <= MAX_NAME - len(origin) or memchr(key, 1, end - key):
        return False
    memcpy(name + (end - key), <const char *>origin, len(origin))
    while key < end:
        zero = <Bytes>memchr(key, 0, end - key)
        length = zero - key if zero else 0
        if not 0 < length < 64:
            return False
        name[end - key - length - 1] = length
        memcpy(name + (end - key - length), key, length)
        key += length + 1
    return True


cdef inline Py_ssize_t name_size(Bytes data, Py_ssize_t most) noexcept:
    """0 if no whole name begins here."""
    cdef Py_ssize_t at = 0
    while at < most and 0 < data[at] < 64:
        at += data[at] + 1
    return at + 1 if at < most and at < MAX_NAME and not data[at] else 0


cdef bint is_name(Bytes data, Py_ssize_t size) noexcept:
    return 0 < size == name_size(data, size)


cdef inline void append(Output *out, Bytes data, Py_ssize_t size, Bytes readable) noexcept:
    """`readable` is the end of the memory that holds the data."""
    if size <= SHORT <= readable - data:
        memcpy(out.data + out.size, data, SHORT)
    else:
        memcpy(out.data + out.size, data, size)
    out.size += size


cdef inline void append_pointer(Output *out, Py_ssize_t target) noexcept:
    set_u16(out.data + out.size, 0xC000 | target)
    out.size += 2


cdef inline Py_ssize_t u16(Bytes at) noexcept:
    return at[0] << 8 | at[1]


cdef inline uint64_t u64(Bytes at) noexcept:
    cdef uint64_t number
    memcpy(&number, at, 8)
    return be64toh(number)


cdef inline void set_u16(unsigned char *at, Py_ssize_t number) noexcept:
    at[0], at[1] = number >> 8, number & 0xFF
