"""`cursor.KeyCursor` that reads the pages of an LMDB 0.9 file itself, on a 64-bit machine.

A search mostly waits for memory. This one asks for several keys of a page at once, and makes no Python call. It uses
raw pointers, so every offset that it reads from a page is checked against the page, and every page against the file.

    page:  number (8)  unused (2)  flags (2)  end of the offsets (2)  unused (2)  the offsets of its nodes (2 each)
    node:  low (2)  high (2)  flags (2)  key length (2)  key  value

In a leaf, low and high are the value's length. In a branch, they and the flags are the number of a page, and the
first node's key is not used. A long value has pages of its own, and the node holds the number of the first.
"""

cimport cython
from cpython.bytearray cimport PyByteArray_Resize
from libc.errno cimport errno
from libc.stdint cimport uint16_t, uint64_t
from libc.string cimport memcmp, memcpy
from posix.mman cimport MAP_FAILED, MAP_SHARED, PROT_READ, mmap, munmap

from secondaryd.store.lmdb.cursor cimport KeyCursor

import os

import lmdb

cdef extern from "<endian.h>" nogil:
    uint64_t be64toh(uint64_t)
    uint64_t htobe64(uint64_t)

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void *)

cdef enum:
    PAGE_HEADER = 16
    NODE_HEADER = 8
    BRANCH = 1
    LEAF = 2
    LONG_VALUE = 1
    MAX_DEPTH = 32
    ROW_HEAD = 6

ctypedef const unsigned char *Bytes

cdef struct Span:
    Bytes data
    size_t size

cdef struct Step:  # One page of the path from the root
    Bytes page
    int count, index


@cython.final
cdef class Mapping:
    """A read-only map of a file. It may be longer than the file, so that the file can grow into it."""

    cdef Bytes start
    cdef readonly size_t length

    def __cinit__(self, int fd, size_t length):
        cdef void *start = mmap(NULL, length, PROT_READ, MAP_SHARED, fd, 0)
        if start == MAP_FAILED:
            raise OSError(errno, os.strerror(errno))
        self.start, self.length = <Bytes>start, length

    def __dealloc__(self):
        if self.start:
            munmap(<void *>self.start, self.length)


cdef inline size_t u16(Bytes at) noexcept:
    cdef uint16_t number
    memcpy(&number, at, 2)
    return number


cdef inline uint64_t u64(Bytes at) noexcept:
    cdef uint64_t number
    memcpy(&number, at, 8)
    return number


cdef inline void write_row_head(char *at, uint64_t key_size, uint64_t value_size) noexcept:
    cdef uint64_t head = htobe64(key_size << 48 | value_size << 16)
    memcpy(at, &head, ROW_HEAD)


cdef inline int compare(Span one, Span other) noexcept:
    cdef size_t at = 0, shared = min(one.size, other.size)
    while at + 8 <= shared:
        if u64(one.data + at) != u64(other.data + at):
            return -1 if be64toh(u64(one.data + at)) < be64toh(u64(other.data + at)) else 1
        at += 8
    while at < shared:
        if one.data[at] != other.data[at]:
            return <int>one.data[at] - <int>other.data[at]
        at += 1
    return (one.size > other.size) - (one.size < other.size)


cdef int damaged() except -1:
    raise lmdb.CorruptedError("a page does not have the expected form")


@cython.final
@cython.no_gc
cdef class PageCursor(KeyCursor):
    """The table whose root is the page `root`. That must be from a read transaction, which keeps its pages unchanged."""

    cdef Mapping mapping
    cdef size_t page_size
    cdef uint64_t pages, root
    cdef Step path[MAX_DEPTH]
    cdef int leaf  # Its place in `path`, or -1
    cdef Span lowest, above  # The leaf holds the keys from one up to the other. Without data, there is no such bound.
    cdef bint is_bounded

    def __init__(self, Mapping mapping not None, size_t file_size, size_t page_size, uint64_t root):
        if not 512 <= page_size <= 65536:
            raise ValueError("not a size of page")
        self.mapping, self.page_size, self.root = mapping, page_size, root
        self.pages = min(file_size, mapping.length) // page_size
        self.leaf = -1

    cpdef bytes get(self, bytes key):
        return self.value() if self.seek(key) else None

    cpdef bytes at_or_after(self, bytes key):
        if self.seek(key):
            return key
        cdef Step *step = &self.path[self.leaf]
        return self.key() if step.index < step.count or self.change_leaf(1) else b""

    cpdef bytes at_or_before(self, bytes key):
        if self.seek(key):
            return key
        cdef Step *step = &self.path[self.leaf]
        step.index -= 1
        return self.key() if step.index >= 0 or self.change_leaf(-1) else b""

    cpdef bytes value(self):
        cdef Span key, value
        self.find_value(self.current(&key), key, &value)
        return (<const char *>value.data)[:value.size]

    cpdef tuple rows(self, bytes start, bytes prefix, Py_ssize_t size):
        cdef Span key, value
        cdef bytearray rows = bytearray()
        cdef Py_ssize_t used = 0, end
        cdef char *row
        cdef bint is_at_key = len(self.at_or_after(start))
        while is_at_key:
            self.find_value(self.current(&key), key, &value)
            if key.size < <size_t>len(prefix) or memcmp(key.data, <const char *>prefix, len(prefix)):
                break
            if used >= size:
                return (<char *>rows)[:used], self.key()
            end = used + ROW_HEAD + key.size + value.size
            if end > len(rows):
                PyByteArray_Resize(rows, max(end, min(8 * end, 2 * size)))
            row = <char *>rows + used
            write_row_head(row, key.size, value.size)
            memcpy(row + ROW_HEAD, key.data, key.size)
            memcpy(row + ROW_HEAD + key.size, value.data, value.size)
            used = end
            self.path[self.leaf].index += 1
            is_at_key = self.path[self.leaf].index < self.path[self.leaf].count or self.change_leaf(1)
        return (<char *>rows)[:used], b""

    cdef inline int find_value(self, Bytes node, Span key, Span *value) except -1:
        value.data, value.size = key.data + key.size, u16(node) | u16(node + 2) << 16
        cdef size_t room = self.path[self.leaf].page + self.page_size - value.data
        cdef uint64_t first
        if u16(node + 4) & LONG_VALUE:
            if room < 8:
                damaged()
            first = u64(value.data)
            value.data = self.page(first) + PAGE_HEADER
            room = (self.pages - first) * self.page_size - PAGE_HEADER
        if value.size > room:
            damaged()
        return 0

    cdef bytes key(self):
        cdef Span key
        self.current(&key)
        return (<const char *>key.data)[:key.size]

    cdef Bytes current(self, Span *key) except NULL:
        if self.leaf < 0 or not 0 <= self.path[self.leaf].index < self.path[self.leaf].count:
            raise IndexError("the cursor is at no key")
        return self.node(&self.path[self.leaf], self.path[self.leaf].index, key)

    cdef inline Bytes page(self, uint64_t number) except NULL:
        if number >= self.pages:
            damaged()
        return self.mapping.start + number * self.page_size

    cdef inline Bytes node(self, Step *step, int index, Span *key) except NULL:
        """`index` is below the page's count."""
        cdef size_t at = u16(step.page + PAGE_HEADER + 2 * index)
        if at + NODE_HEADER > self.page_size:
            damaged()
        key.data, key.size = step.page + at + NODE_HEADER, u16(step.page + at + 6)
        if at + NODE_HEADER + key.size > self.page_size:
            damaged()
        return step.page + at

    cdef bint enter(self, int depth, uint64_t number) except -1:
        """Put a page on the path, and return whether it is a leaf."""
        cdef Bytes page = self.page(number)
        prefetch(page + 64)
        cdef size_t kind = u16(page + 10) & (BRANCH | LEAF), end = u16(page + 12)
        if depth >= MAX_DEPTH or u64(page) != number or kind not in (BRANCH, LEAF):
            damaged()
        if not PAGE_HEADER + 2 <= end <= self.page_size:
            damaged()
        self.path[depth].page, self.path[depth].count = page, (end - PAGE_HEADER) // 2
        return kind == LEAF

    cdef inline uint64_t child(self, Step *step, Span *key) except? 0:
        cdef Bytes node = self.node(step, step.index, key)
        return u16(node) | u16(node + 2) << 16 | <uint64_t>u16(node + 4) << 32

    cdef bint seek(self, bytes wanted) except -1:
        """Go to the place of a key in the leaf where it belongs, and return whether it is there."""
        cdef Span key = Span(<Bytes><const char *>wanted, len(wanted))
        if not (
            self.is_bounded
            and (not self.lowest.data or compare(key, self.lowest) >= 0)
            and (not self.above.data or compare(key, self.above) < 0)
        ):
            self.descend(key)
        return self.search(&self.path[self.leaf], 0, key)

    cdef int descend(self, Span key) except -1:
        cdef int depth = 0
        cdef uint64_t number = self.root
        cdef Step *step
        cdef Span first
        self.leaf, self.is_bounded = -1, False
        self.lowest.data = self.above.data = NULL
        while not self.enter(depth, number):
            step = &self.path[depth]
            if not self.search(step, 1, key):
                step.index -= 1
            number = self.child(step, &first)
            if step.index:
                self.lowest = first
            if step.index + 1 < step.count:
                self.node(step, step.index + 1, &self.above)
            depth += 1
        self.leaf, self.is_bounded = depth, True
        return 0

    cdef bint search(self, Step *step, int low, Span key) except -1:
        """Set `step.index` to the first node from `low` on that is not before `key`; return whether it is equal."""
        cdef int high = step.count, middle, order, part, asked = 0
        cdef Span found
        while low < high:
            if not asked:  # For the nodes that the next three comparisons may need
                for part in range(1, 8):
                    prefetch(step.page + u16(step.page + PAGE_HEADER + 2 * (low + ((high - low) * part >> 3))))
                asked = 3
            asked -= 1
            middle = low + high >> 1
            self.node(step, middle, &found)
            order = compare(found, key)
            if not order:
                step.index = middle
                return True
            if order < 0:
                low = middle + 1
            else:
                high = middle
        step.index = low
        return False

    cdef bint change_leaf(self, int direction) except -1:
        """Go to the first key of the next leaf, or with -1 to the last key of the one before. False if there is none."""
        cdef int depth = self.leaf - 1
        cdef bint is_leaf = False
        cdef Span unused
        while depth >= 0 and not 0 <= self.path[depth].index + direction < self.path[depth].count:
            depth -= 1
        if depth < 0:
            return False
        self.leaf, self.is_bounded = -1, False
        self.path[depth].index += direction
        while not is_leaf:
            is_leaf = self.enter(depth + 1, self.child(&self.path[depth], &unused))
            depth += 1
            self.path[depth].index = 0 if direction > 0 else self.path[depth].count - 1
        self.leaf = depth
        return True
