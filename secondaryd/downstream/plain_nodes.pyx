"""Turns stored nodes into the records of a transfer, with raw pointers and no call for each field.

It stops at the first node that is not plain: one that does not fit, has an escape in its key, holds the SOA record or
is damaged. The packer takes that one. Every length that is read is checked before it is used. `store/data/node.py` and
`KeyCursor.rows` give the forms.
"""

from libc.stdint cimport uint16_t, uint32_t
from libc.string cimport memcpy, memset

from secondaryd.wire.rdata cimport first_name, is_compressible, names_end
from secondaryd.wire.writer cimport Writer

from secondaryd.store.lmdb import cursor
from secondaryd.store.data import keys
from secondaryd.wire import constants

cdef enum:
    SLOT_BITS = 12
    POINTER_RANGE = 0x4000
    MAX_NAME = 255
    MAX_LABELS = 127
    ENTRY_HEAD = 9
    RECORD_HEAD = 10

cdef Py_ssize_t ROW_HEAD = cursor.ROW_HEAD.size, KEY_PREFIX = keys.PREFIX_SIZE
cdef int SOA = constants.SOA, IN = constants.IN

ctypedef const unsigned char *Bytes

cdef struct Output:
    unsigned char *data
    Py_ssize_t size, full, records
    Py_ssize_t origin_at  # Where the zone's name was written, or 0
    uint16_t labels[1 << SLOT_BITS]  # Where a label was last written before a given suffix. A collision costs bytes.


cpdef tuple append_plain(Writer writer, bytes rows, Py_ssize_t at, bytes origin, Py_ssize_t full):
    if at < 0 or writer.size <= 0 or full > min(POINTER_RANGE, len(writer.buffer)) or not is_name(origin, len(origin)):
        raise ValueError("not a place to append records")
    cdef Output out
    cdef Bytes data = rows
    cdef unsigned char[MAX_NAME] name
    cdef Py_ssize_t node, end, records = 0
    out.data, out.size, out.full, out.records = writer.buffer, writer.size, full, 0
    out.origin_at = 0
    memset(out.labels, 0, sizeof(out.labels))
    while at + ROW_HEAD <= len(rows):
        node = at + ROW_HEAD + u16(data + at)
        end = node + (u16(data + at + 2) << 16 | u16(data + at + 4))
        if end > len(rows) or not read_name(name, data + at + ROW_HEAD + KEY_PREFIX, data + node, origin):
            break
        if not append_node(&out, rows, node, end, name, node - at - ROW_HEAD - KEY_PREFIX):
            break
        if not out.origin_at:
            out.origin_at = find_name(&out, origin)
        at, writer.size, records = end, out.size, out.records
    return at, records


cdef bint append_node(Output *out, bytes rows, Py_ssize_t at, Py_ssize_t end, Bytes name, Py_ssize_t origin) except -1:
    """`origin` is where the zone's name begins in `name`."""
    cdef Bytes data = rows
    cdef Py_ssize_t rdata, rdata_end, spelled, body, owner_at = 0
    while at + ENTRY_HEAD <= end:
        rdata, spelled = at + ENTRY_HEAD, data[at + 8]
        rdata_end = rdata + u16(data + at + 6)
        if rdata_end + spelled > end or out.size + MAX_NAME + RECORD_HEAD + rdata_end - rdata > out.full:
            return False
        if u16(data + at) == SOA or spelled and not is_name(data + rdata_end, spelled):
            return False
        if spelled:
            append_name(out, data + rdata_end, MAX_NAME, 0)
        elif owner_at:
            append_pointer(out, owner_at)
        else:
            owner_at = append_name(out, name, origin if out.origin_at else MAX_NAME, out.origin_at)
        body = out.size
        memcpy(out.data + body, data + at, 2)
        set_u16(out.data + body + 2, IN)
        memcpy(out.data + body + 4, data + at + 2, 4)
        out.size += RECORD_HEAD
        append_rdata(out, u16(data + at), rows, rdata, rdata_end)
        set_u16(out.data + body + 8, out.size - body - RECORD_HEAD)
        out.records += 1
        at = rdata_end + spelled
    return at == end


cdef inline int append_rdata(Output *out, int rtype, bytes rows, Py_ssize_t at, Py_ssize_t end) except -1:
    cdef Bytes data = rows
    cdef Py_ssize_t name, stop
    if is_compressible(rtype):
        name = first_name(rtype, rows, at, end)
        stop = names_end(rtype, rows, name, end)
        if stop >= 0:
            append(out, data + at, name - at)
            while name < stop:
                append_name(out, data + name, MAX_NAME, 0)
                while data[name]:
                    name += data[name] + 1
                name += 1
            at = stop
    append(out, data + at, end - at)
    return 0


cdef Py_ssize_t append_name(Output *out, Bytes name, Py_ssize_t known, Py_ssize_t suffix) noexcept:
    """Append a sound name, in no more bytes than it has. Return what a pointer to it would hold; 0 for the root.

    If `suffix` is not 0, the name from `known` on stands there already.
    """
    cdef unsigned char[MAX_LABELS] starts
    cdef Py_ssize_t count = 0, new = 0, found, start = out.size
    while new < known and name[new]:
        starts[count] = new
        count += 1
        new += name[new] + 1
    while count and (found := find(out, name + starts[count - 1], suffix)):
        count -= 1
        suffix, new = found, starts[count]
    append(out, name, new if suffix else new + 1)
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
    return find(out, name, suffix) if suffix or not rest[0] else 0


cdef inline Py_ssize_t find(Output *out, Bytes label, Py_ssize_t suffix) noexcept:
    """Where a label stands before the name at `suffix`, or 0."""
    cdef Py_ssize_t found = out.labels[slot(label, suffix)], after = found + label[0] + 1, i
    if not found:
        return 0
    for i in range(label[0] + 1):  # The length comes first. For so few bytes, a call of memcmp costs more.
        if out.data[found + i] != label[i]:
            return 0
    if out.data[after] >= 0xC0:
        after = u16(out.data + after) & POINTER_RANGE - 1
    elif not out.data[after]:
        after = 0
    return found if after == suffix else 0


cdef inline uint32_t slot(Bytes label, Py_ssize_t suffix) noexcept:
    cdef uint32_t length = label[0]
    cdef uint32_t mixed = label[1] | label[length + 1 >> 1] << 8 | <uint32_t>u16(label + length - 1) << 16
    return <uint32_t>((mixed ^ <uint32_t>(suffix << 6 | length) * 0x85EBCA6BU) * 0x9E3779B1U) >> 32 - SLOT_BITS


cdef bint read_name(unsigned char *name, Bytes key, Bytes end, bytes origin) noexcept:
    """The labels of a key run from right to left, each closed by a zero byte. They take as many bytes as in a name."""
    cdef Py_ssize_t length
    if not 0 <= end - key <= MAX_NAME - len(origin):
        return False
    memcpy(name + (end - key), <const char *>origin, len(origin))
    while key < end:
        length = 0
        while key + length < end and key[length] > 1:
            length += 1
        if key + length == end or key[length] or not 0 < length < 64:
            return False
        name[end - key - length - 1] = length
        memcpy(name + (end - key - length), key, length)
        key += length + 1
    return True


cdef bint is_name(Bytes data, Py_ssize_t size) noexcept:
    cdef Py_ssize_t at = 0
    while at < size and 0 < data[at] < 64:
        at += data[at] + 1
    return at == size - 1 and size <= MAX_NAME and not data[at]


cdef inline void append(Output *out, Bytes data, Py_ssize_t size) noexcept:
    if size:
        memcpy(out.data + out.size, data, size)
        out.size += size


cdef inline void append_pointer(Output *out, Py_ssize_t target) noexcept:
    set_u16(out.data + out.size, 0xC000 | target)
    out.size += 2


cdef inline Py_ssize_t u16(Bytes at) noexcept:
    return at[0] << 8 | at[1]


cdef inline void set_u16(unsigned char *at, Py_ssize_t number) noexcept:
    at[0], at[1] = number >> 8, number & 0xFF
