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
    ROW_HEAD = 6
    NEARBY = 8  # Keys that are worth trying one by one
    LINE = 64  # Of the processor's cache
    VALUE_LINES = 4  # So much of a value is asked for when its key is found.
    HEAD = KEY_SLACK  # So many bytes of two keys are compared without a branch.

cdef uint64_t HEAD_MASKS[HEAD + 1][2]
for _size in range(HEAD + 1):
    HEAD_MASKS[_size] = [int.from_bytes((b"\xff" * _size).ljust(HEAD, b"\0")[_at : _at + 8]) for _at in (0, 8)]


@cython.final
cdef class Mapping:
    """A read-only map of a file. It may be longer than the file, so that the file can grow into it."""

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


cdef inline bint is_leaf(Bytes page) noexcept:
    return u16(page + 10) & LEAF


cdef inline uint64_t child_of(Bytes node) noexcept:
    return u16(node) | u16(node + 2) << 16 | <uint64_t>u16(node + 4) << 32


cdef inline uint64_t head_of(Bytes key, size_t size, int half) noexcept:
    """Half of a key's first HEAD bytes, padded with zeros, as a number. It reads HEAD bytes whatever the size."""
    return be64toh(u64(key + 8 * half)) & HEAD_MASKS[min(size, <size_t>HEAD)][half]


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
        self.current_value(&key, &value)
        return (<const char *>value.data)[:value.size]

    cpdef tuple rows(self, bytes start, bytes prefix, Py_ssize_t size):
        cdef Span key, value
        cdef bytearray rows = bytearray()
        cdef Py_ssize_t used = 0, end
        cdef Step *step
        cdef char *row
        cdef bint is_at_key = len(self.at_or_after(start))
        while is_at_key:
            self.current_value(&key, &value)
            if key.size < <size_t>len(prefix) or memcmp(key.data, <const char *>prefix, len(prefix)):
                break
            if used >= size:
                return (<char *>rows)[:used], self.key()
            end = used + ROW_HEAD + key.size + value.size
            if end > len(rows):
                PyByteArray_Resize(rows, max(end, min(8 * end, 2 * size)))
            row = <char *>rows + used
            write_row_head(row, key.size, value.size)
            if value.data == key.data + key.size:
                memcpy(row + ROW_HEAD, key.data, key.size + value.size)
            else:
                memcpy(row + ROW_HEAD, key.data, key.size)
                memcpy(row + ROW_HEAD + key.size, value.data, value.size)
            used = end
            step = &self.path[self.leaf]
            step.index += 1
            is_at_key = step.index < step.count or self.fetch_next_leaf()
        return (<char *>rows)[:used], b""

    cdef bint fetch_next_leaf(self) except -1:
        """As `change_leaf`, for a walk. It also asks for the next page of the file, which is mostly the next leaf."""
        cdef Bytes following
        cdef size_t line
        if not self.change_leaf(1):
            return False
        following = self.path[self.leaf].page + self.page_size
        for line in range(self.page_size // LINE):
            prefetch(following + line * LINE)
        return True

    cdef inline int current_value(self, Span *key, Span *value) except -1:
        cdef Bytes node = self.current(key)
        return self.find_value(self.path[self.leaf].page, node, key[0], value)

    cdef inline int find_value(self, Bytes page, Bytes node, Span key, Span *value) except -1:
        value.data, value.size = key.data + key.size, u16(node) | u16(node + 2) << 16
        cdef size_t room = page + self.page_size - value.data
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

    cdef inline Bytes current(self, Span *key) except NULL:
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
        prefetch(page + LINE)
        if depth >= MAX_DEPTH:
            damaged()
        self.path[depth].page, self.path[depth].count = page, self.count_nodes(page)
        return is_leaf(page)

    cdef inline int count_nodes(self, Bytes page) except -1:
        """It also checks the page's header."""
        cdef size_t kind = u16(page + 10) & (BRANCH | LEAF), end = u16(page + 12)
        if u64(page) >= self.pages or self.mapping.start + u64(page) * self.page_size != page:
            damaged()
        if kind not in (BRANCH, LEAF) or not PAGE_HEADER + 2 <= end <= self.page_size:
            damaged()
        return (end - PAGE_HEADER) // 2

    cdef inline uint64_t child(self, Step *step, Span *key) except? 0:
        cdef Bytes node = self.node(step, step.index, key)
        return child_of(node)

    cdef inline bint seek(self, bytes wanted) except -1:
        return self.go_to(Span(<Bytes><const char *>wanted, len(wanted)))

    cdef bint go_to(self, Span key) except -1:
        """Go to the place of a key in the leaf where it belongs, and return whether it is there."""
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
        cdef bint has_arrived = False
        cdef Span unused
        while depth >= 0 and not 0 <= self.path[depth].index + direction < self.path[depth].count:
            depth -= 1
        if depth < 0:
            return False
        self.leaf, self.is_bounded = -1, False
        self.path[depth].index += direction
        while not has_arrived:
            has_arrived = self.enter(depth + 1, self.child(&self.path[depth], &unused))
            depth += 1
            self.path[depth].index = 0 if direction > 0 else self.path[depth].count - 1
        self.leaf = depth
        return True

    cdef int seek_all(self, Seek **seeks, int count) except -1:
        """Carry out up to MAX_SEEKS at once. They take each step in turn, so all wait for memory at the same time."""
        cdef Bisection searches[MAX_SEEKS]
        cdef Seek *far[MAX_SEEKS]
        cdef Step *place
        cdef Bytes node
        cdef int i, depth = 0, total = count
        if not 0 <= total <= MAX_SEEKS:
            raise ValueError("too many seeks")
        for i in range(total):  # In a function of their own, gcc would drop these two loops for having no effect.
            place = &seeks[i].place
            if place.page:
                prefetch(place.page + PAGE_HEADER + 2 * place.index)
        for i in range(total):
            place = &seeks[i].place
            if place.page and place.index < place.count:
                node = place.page + u16(place.page + PAGE_HEADER + 2 * place.index)
                prefetch(node)
                prefetch(node + LINE)
        count = 0
        for i in range(total):
            if not (seeks[i].place.page and self.scan(seeks[i], NEARBY)):
                far[count] = seeks[i]
                searches[count].page = self.page(self.root)
                searches[count].high = head_of(seeks[i].key.data, seeks[i].key.size, 0)
                searches[count].low = head_of(seeks[i].key.data, seeks[i].key.size, 1)
                count += 1
        while count and not is_leaf(searches[0].page):
            depth += 1
            self.bisect_all(searches, far, count)
            for i in range(count):
                if is_leaf(searches[i].page) or depth == MAX_DEPTH:
                    damaged()
                searches[i].page = self.page(child_of(searches[i].probe))
                prefetch(searches[i].page)
                prefetch(searches[i].page + LINE)
        self.bisect_all(searches, far, count)
        for i in range(count):
            if not is_leaf(searches[i].page):
                damaged()
            far[i].place = Step(searches[i].page, searches[i].count, searches[i].base)
            if not self.scan(far[i], 2):
                self.settle_in_next_leaf(far[i])
        return 0

    cdef bint step_back(self, Seek *seek) except -1:
        """Move a seek that has been carried out to the key before. False if there is none."""
        if not (seek.place.page and seek.place.index):
            self.go_to(seek.key)
            if not self.path[self.leaf].index:
                if not self.change_leaf(-1):
                    return False
                self.path[self.leaf].index += 1
            seek.place = self.path[self.leaf]
        seek.place.index -= 1
        cdef Bytes node = self.node(&seek.place, seek.place.index, &seek.found)
        self.find_value(seek.place.page, node, seek.found, &seek.value)
        return True

    cdef inline bint scan(self, Seek *seek, int most) except -1:
        """Try so many keys from the seek's place on, within its leaf. Return whether one is what it was after."""
        cdef Step *place = &seek.place
        cdef int end = min(place.index + most, place.count)
        cdef Bytes node
        cdef size_t line
        while place.index < end:
            node = self.node(place, place.index, &seek.found)
            if compare(seek.found, seek.key) >= 0:
                self.find_value(place.page, node, seek.found, &seek.value)
                for line in range(min(seek.value.size // <size_t>LINE + 1, <size_t>VALUE_LINES)):
                    prefetch(seek.value.data + line * LINE + LINE - 1)
                return True
            place.index += 1
        return False

    cdef int bisect_all(self, Bisection *searches, Seek **seeks, int count) except -1:
        """Leave each `base` and `probe` at the last node that is not after its key, or else at the first."""
        cdef Bisection *search
        cdef size_t half, most = 0, page_size = self.page_size
        cdef int i
        for i in range(count):
            search = &searches[i]
            search.base = 0
            search.left = search.count = self.count_nodes(search.page)
            most = max(most, search.left)
            aim(search, page_size)
        while most > 1:
            most -= most >> 1
            for i in range(count):
                search = &searches[i]
                half = search.left >> 1
                search.base += half & -<size_t>is_not_after(search, seeks[i], page_size)
                search.left -= half
                aim(search, page_size)
        return 0

    cdef int settle_in_next_leaf(self, Seek *seek) except -1:
        self.go_to(seek.key)
        if self.path[self.leaf].index < self.path[self.leaf].count or self.change_leaf(1):
            seek.place = self.path[self.leaf]
            return self.current_value(&seek.found, &seek.value)
        seek.place.page = NULL
        seek.found = seek.value = Span(NULL, 0)
        return 0


cdef inline int aim(Bisection *search, size_t page_size) except -1:
    """Ask for the node in the middle of those that are left."""
    cdef size_t at = u16(search.page + PAGE_HEADER + 2 * (search.base + (search.left >> 1)))
    if at + NODE_HEADER > page_size:
        return damaged()
    search.probe = search.page + at
    prefetch(search.probe + 6)
    prefetch(search.probe + NODE_HEADER + HEAD - 1)
    return 0


cdef inline int is_not_after(Bisection *search, Seek *seek, size_t page_size) except -1:
    """Whether the probed key is not after the wanted one. No processor could predict that, so it is computed."""
    cdef Span key = Span(search.probe + NODE_HEADER, u16(search.probe + 6))
    cdef size_t room = search.page + page_size - key.data
    cdef uint64_t high, low
    if room >= HEAD:
        high = head_of(key.data, key.size, 0)
        low = head_of(key.data, key.size, 1)
        if high ^ search.high | low ^ search.low:
            return <int>(high < search.high) | <int>(high == search.high) & <int>(low < search.low)
    if key.size > room:
        return damaged()
    return compare(key, seek.key) <= 0
