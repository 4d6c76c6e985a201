"""Compares the rows of two generations, with raw pointers and no object for a node.

It stops at the end of either, and at the first key that is not plain: the apex, or one with a long or damaged node.
Every length that is read is checked before it is used. `node.py` and `KeyCursor.rows` give the forms.
"""

from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_FromStringAndSize
from libc.stdint cimport uint8_t
from libc.string cimport memcmp, memcpy

from secondaryd.store.data.keys cimport node_name

from secondaryd.store.data import keys
from secondaryd.wire import constants

cdef enum:
    ROW_HEAD = 6
    ENTRY_HEAD = 9
    RECORD_HEAD = 10
    MOST_KEYS = 512  # In one call
    LONGEST_NODE = 4096  # Each entry of one node is looked for among all of the other.

cdef Py_ssize_t KEY_START = keys.ID_SIZE, KEY_PREFIX = keys.PREFIX_SIZE
cdef uint8_t IN = constants.IN

ctypedef const uint8_t *Bytes

cdef struct Row:
    Bytes key, node, end


def compare_plain(
    bytes old not None, Py_ssize_t old_at, bytes new not None, Py_ssize_t new_at, bytes origin not None,
    list lost not None, list gained not None,
):
    cdef Row before, after
    cdef Row *named
    cdef Py_ssize_t order
    cdef bytes name
    for _ in range(MOST_KEYS):
        if not (read_row(&before, old, old_at) and read_row(&after, new, new_at)):
            break
        order = compare_keys(&before, &after)
        named = &before if order < 0 else &after
        if order < 0:
            after.end = after.node
        elif order > 0:
            before.end = before.node
        if not is_same_node(&before, &after):
            if not (is_plain_node(&before) and is_plain_node(&after)):
                break
            name = node_name(named.key[: named.node - named.key], origin)
            append_missing(lost, &before, &after, name)
            append_missing(gained, &after, &before, name)
        if order <= 0:
            old_at = before.end - <Bytes>old
        if order >= 0:
            new_at = after.end - <Bytes>new
    return old_at, new_at


cdef inline bint read_row(Row *row, bytes rows, Py_ssize_t at) noexcept:
    if not 0 <= at <= len(rows) - ROW_HEAD:
        return False
    cdef Bytes head = <Bytes>rows + at
    cdef Py_ssize_t key_size = u16(head), node_size = u16(head + 2) << 16 | u16(head + 4)
    if key_size <= KEY_PREFIX or ROW_HEAD + key_size + node_size > len(rows) - at:
        return False
    row.key = head + ROW_HEAD
    row.node = row.key + key_size
    row.end = row.node + node_size
    return True


cdef inline Py_ssize_t compare_keys(Row *one, Row *other) noexcept:
    cdef Py_ssize_t size = one.node - one.key, other_size = other.node - other.key
    cdef int order = memcmp(one.key + KEY_START, other.key + KEY_START, min(size, other_size) - KEY_START)
    return order if order else size - other_size


cdef inline bint is_same_node(Row *one, Row *other) noexcept:
    return one.end - one.node == other.end - other.node and not memcmp(one.node, other.node, one.end - one.node)


cdef bint is_plain_node(Row *row) noexcept:
    cdef Bytes entry = row.node
    while row.end - entry >= ENTRY_HEAD and row.end - entry >= entry_size(entry):
        entry += entry_size(entry)
    return entry == row.end and row.end - row.node <= LONGEST_NODE


cdef int append_missing(list found, Row *row, Row *other, bytes name) except -1:
    cdef Bytes entry = row.node
    while entry < row.end:
        if not has_content(other, entry):
            found.append(to_wire(entry, name))
        entry += entry_size(entry)
    return 0


cdef inline bint has_content(Row *row, Bytes wanted) noexcept:
    """An entry with the same type, TTL and RDATA."""
    cdef Bytes entry = row.node
    while entry < row.end:
        if not memcmp(entry, wanted, 8) and not memcmp(entry + ENTRY_HEAD, wanted + ENTRY_HEAD, rdata_size(entry)):
            return True
        entry += entry_size(entry)
    return False


cdef bytes to_wire(Bytes entry, bytes name):
    cdef Py_ssize_t size = rdata_size(entry), owner_size = entry[8] or len(name)
    cdef Bytes owner = entry + ENTRY_HEAD + size if entry[8] else <Bytes>name
    cdef bytes wire = PyBytes_FromStringAndSize(NULL, owner_size + RECORD_HEAD + size)
    cdef uint8_t *head = <uint8_t *>PyBytes_AS_STRING(wire) + owner_size
    memcpy(head - owner_size, owner, owner_size)
    memcpy(head, entry, 2)
    head[2] = 0
    head[3] = IN
    memcpy(head + 4, entry + 2, 6)
    memcpy(head + RECORD_HEAD, entry + ENTRY_HEAD, size)
    return wire


cdef inline Py_ssize_t rdata_size(Bytes entry) noexcept:
    return u16(entry + 6)


cdef inline Py_ssize_t entry_size(Bytes entry) noexcept:
    return ENTRY_HEAD + rdata_size(entry) + entry[8]


cdef inline Py_ssize_t u16(Bytes at) noexcept:
    return at[0] << 8 | at[1]
