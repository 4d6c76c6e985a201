"""`rows.py` with raw pointers. Each row is checked against the end of its run before it is touched."""

cimport cython
from cpython.bytearray cimport PyByteArray_Resize
from cpython.mem cimport PyMem_Free, PyMem_Realloc
from libc.stdint cimport uint8_t, uint64_t
from libc.string cimport memcmp, memcpy

from secondaryd.store.data.keys import ID_SIZE
from secondaryd.store.data.node import PAIRWISE

cdef extern from "<endian.h>" nogil:
    uint64_t be64toh(uint64_t)

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void *)

ctypedef const uint8_t *Bytes

cdef enum:
    ROW_HEAD = 6
    ENTRY_HEAD = 9
    AHEAD = 256  # Bytes of a run that are asked for before they are needed

cdef size_t KEY_START = ID_SIZE, LONGEST_COMPARED = PAIRWISE


cdef struct Run:
    uint64_t head  # The first bytes of its next key in which keys can differ
    Bytes row
    Bytes end
    size_t number  # Of two equal keys, the one from the earlier run comes first.


cdef inline size_t key_size(Bytes row) noexcept:
    return <size_t>row[0] << 8 | row[1]


cdef inline size_t node_size(Bytes row) noexcept:
    return <size_t>row[2] << 24 | <size_t>row[3] << 16 | <size_t>row[4] << 8 | row[5]


cdef inline size_t row_size(Bytes row) noexcept:
    return ROW_HEAD + key_size(row) + node_size(row)


cdef inline Bytes checked_end(Bytes row, Bytes end) except NULL:
    if end - row < ROW_HEAD or <size_t>(end - row) < row_size(row):
        raise ValueError("a row is cut short")
    return row + row_size(row)


cdef inline int write_sizes(uint8_t *row, size_t key, uint64_t node) except -1:
    cdef int i
    if key >> 16 or node >> 32:
        raise ValueError("a row is too long")
    row[0] = key >> 8
    row[1] = key & 0xFF
    for i in range(4):
        row[2 + i] = node >> 24 - 8 * i & 0xFF
    return 0


cdef inline uint64_t head_of(Bytes row) noexcept:
    cdef uint64_t head = 0
    cdef size_t size = key_size(row)
    if size >= KEY_START + 8:
        memcpy(&head, row + ROW_HEAD + KEY_START, 8)
    elif size > KEY_START:
        memcpy(&head, row + ROW_HEAD + KEY_START, size - KEY_START)
    return be64toh(head)


cdef Py_ssize_t compare_keys(Bytes one, Bytes other) noexcept:
    cdef int order = memcmp(one + ROW_HEAD, other + ROW_HEAD, min(key_size(one), key_size(other)))
    return order if order else <Py_ssize_t>key_size(one) - <Py_ssize_t>key_size(other)


cdef inline bint is_before(Run *one, Run *other) noexcept:
    if one.head != other.head:
        return one.head < other.head
    cdef Py_ssize_t order = compare_keys(one.row, other.row)
    return order < 0 if order else one.number < other.number


def packed(list nodes not None):
    cdef bytes key, node
    cdef Py_ssize_t size = 0
    for key, node in nodes:
        size += ROW_HEAD + len(key) + len(node)
    cdef bytearray rows = bytearray(size)
    cdef uint8_t *row = rows
    for key, node in nodes:
        size -= ROW_HEAD + len(key) + len(node)
        if size < 0:
            raise ValueError("the nodes have changed")
        write_sizes(row, len(key), len(node))
        memcpy(row + ROW_HEAD, <Bytes>key, len(key))
        memcpy(row + ROW_HEAD + len(key), <Bytes>node, len(node))
        row += row_size(row)
    return bytes(rows)


@cython.final
cdef class unpacked:
    cdef bytes _rows
    cdef Bytes _row

    def __cinit__(self, bytes rows not None):
        self._rows = rows
        self._row = rows

    def __iter__(self):
        return self

    def __next__(self):
        cdef Bytes row = self._row, end = <Bytes>self._rows + len(self._rows)
        if row == end:
            raise StopIteration
        self._row = checked_end(row, end)
        cdef const char *key = <const char *>row + ROW_HEAD
        return key[:key_size(row)], (key + key_size(row))[:node_size(row)]


def surveyed(bytes rows not None):
    cdef Bytes row = rows, end = row + len(rows), key = row, node = row, entry
    cdef Py_ssize_t records = 0, size = 0
    cdef bint is_doubtful
    cdef list doubtful = []
    while row < end:
        key = row + ROW_HEAD
        row = checked_end(row, end)
        entry = node = key + key_size(key - ROW_HEAD)
        size += row - key
        is_doubtful = <size_t>(row - node) > LONGEST_COMPARED
        while entry < row:
            if row - entry < ENTRY_HEAD or <size_t>(row - entry) < entry_size(entry):
                raise ValueError("a node is cut short")
            is_doubtful = is_doubtful or has_alike(node, entry)
            entry += entry_size(entry)
            records += 1
        if is_doubtful:
            doubtful.append((key[: node - key], node[: row - node]))
    return records, size, key[: node - key], doubtful


cdef inline size_t rdata_size(Bytes entry) noexcept:
    return <size_t>entry[6] << 8 | entry[7]


cdef inline size_t entry_size(Bytes entry) noexcept:
    return ENTRY_HEAD + rdata_size(entry) + entry[8]


cdef inline bint has_alike(Bytes earlier, Bytes entry) noexcept:
    """Whether an entry from `earlier` on, and before this one, is like it. See `node.may_repeat`."""
    cdef size_t at, end = ENTRY_HEAD + rdata_size(entry)
    while earlier < entry:
        if not memcmp(earlier, entry, 2) and rdata_size(earlier) == rdata_size(entry):
            at = ENTRY_HEAD
            while at < end and earlier[at] | 32 == entry[at] | 32:
                at += 1
            if at == end:
                return True
        earlier += entry_size(earlier)
    return False


def in_key_order(bytes rows not None):
    """Each row is a run of its own."""
    cdef Merger merger = Merger([])
    cdef Bytes row = rows, end = row + len(rows)
    while row < end:
        merger.add_run(row, checked_end(row, end))
        row += row_size(row)
    return merger.take(len(rows))


@cython.final
cdef class Merger:
    """The runs that have rows left make a heap, with the lowest key first."""

    cdef tuple _held
    cdef Run *_heap
    cdef size_t _count, _capacity
    cdef bytearray _output

    def __cinit__(self, list runs not None):
        cdef bytes run
        self._held = tuple(runs)
        self._output = bytearray()
        for run in self._held:
            if len(run):
                self.add_run(run, <Bytes>run + len(run))

    def __dealloc__(self):
        PyMem_Free(self._heap)

    cdef int add_run(self, Bytes row, Bytes end) except -1:
        cdef void *larger
        checked_end(row, end)
        if self._count == self._capacity:
            larger = PyMem_Realloc(self._heap, (2 * self._capacity + 16) * sizeof(Run))
            if not larger:
                raise MemoryError
            self._heap = <Run *>larger
            self._capacity = 2 * self._capacity + 16
        self._count += 1
        self.raise_from(self._count - 1, Run(head_of(row), row, end, self._count))
        return 0

    def take(self, Py_ssize_t size):
        cdef Py_ssize_t used = 0, row_at
        cdef Run first
        cdef Bytes row
        while self._count and used < size:
            first = self._heap[0]
            row_at = used
            used = self.write(used, first.row, row_size(first.row))
            self.advance()
            while self._count and self._heap[0].head == first.head and not compare_keys(self._heap[0].row, first.row):
                row = self._heap[0].row
                used = self.write(used, row + ROW_HEAD + key_size(row), node_size(row))
                write_sizes(<uint8_t *>self._output + row_at, key_size(row), used - row_at - ROW_HEAD - key_size(row))
                self.advance()
        return (<char *>self._output)[:used]

    cdef inline Py_ssize_t write(self, Py_ssize_t at, Bytes data, Py_ssize_t size) except -1:
        if at + size > len(self._output):
            PyByteArray_Resize(self._output, 2 * (at + size))
        memcpy(<char *>self._output + at, data, size)
        return at + size

    cdef int advance(self) except -1:
        """Drop the lowest row. What takes its place mostly belongs near the bottom, so the search begins there."""
        cdef Run *heap = self._heap
        cdef Run run = heap[0]
        cdef size_t gap = 0, child = 1
        run.row += row_size(run.row)
        if run.row < run.end:
            checked_end(run.row, run.end)
            run.head = head_of(run.row)
            prefetch(run.row + AHEAD)
        else:
            self._count -= 1
            run = heap[self._count]
        while child < self._count:
            if child + 1 < self._count:
                child += is_before(&heap[child + 1], &heap[child])
            heap[gap] = heap[child]
            gap = child
            child = 2 * gap + 1
        self.raise_from(gap, run)
        return 0

    cdef inline void raise_from(self, size_t gap, Run run) noexcept:
        while gap and is_before(&run, &self._heap[gap - 1 >> 1]):
            self._heap[gap] = self._heap[gap - 1 >> 1]
            gap = gap - 1 >> 1
        self._heap[gap] = run
