cimport cython
from libc.stdint cimport uint64_t

from secondaryd.store.lmdb.cursor cimport KeyCursor

cdef enum:
    MAX_DEPTH = 32
    MAX_SEEKS = 64
    KEY_SLACK = 16  # So many bytes must be readable from the start of a `Seek.key`, however short it is.

ctypedef const unsigned char *Bytes

cdef struct Span:
    Bytes data
    size_t size

cdef struct Step:  # One page of the path from the root
    Bytes page
    int count, index

cdef struct Seek:
    Span key
    Step place  # Where it ends. Beforehand: no page, or where the same cursor found an earlier key that may be close.
    Span found, value  # The first key that is not before `key`. Both are empty if there is none.

cdef struct Bisection:  # A search of one page. The node that it is after is among the `left` from `base` on.
    Bytes page, probe
    size_t count, base, left
    uint64_t high, low  # The `head_of` the wanted key


@cython.final
cdef class Mapping:
    cdef Bytes start
    cdef readonly size_t length


@cython.final
@cython.no_gc
cdef class PageCursor(KeyCursor):
    cdef Mapping mapping
    cdef size_t page_size
    cdef uint64_t pages, root
    cdef Step path[MAX_DEPTH]
    cdef int leaf  # Its place in `path`, or -1
    cdef Span lowest, above  # The leaf holds the keys from one up to the other. Without data, there is no such bound.
    cdef bint is_bounded

    cdef int seek_all(self, Seek **seeks, int count) except -1
    cdef bint step_back(self, Seek *seek) except -1

    cdef inline int current_value(self, Span *key, Span *value) except -1
    cdef inline int find_value(self, Bytes page, Bytes node, Span key, Span *value) except -1
    cdef bytes key(self)
    cdef inline Bytes current(self, Span *key) except NULL
    cdef inline Bytes page(self, uint64_t number) except NULL
    cdef inline Bytes node(self, Step *step, int index, Span *key) except NULL
    cdef bint enter(self, int depth, uint64_t number) except -1
    cdef inline int count_nodes(self, Bytes page) except -1
    cdef inline uint64_t child(self, Step *step, Span *key) except? 0
    cdef inline bint seek(self, bytes wanted) except -1
    cdef bint go_to(self, Span key) except -1
    cdef int descend(self, Span key) except -1
    cdef bint search(self, Step *step, int low, Span key) except -1
    cdef bint fetch_next_leaf(self) except -1
    cdef bint change_leaf(self, int direction) except -1
    cdef inline bint scan(self, Seek *seek, int most) except -1
    cdef int bisect_all(self, Bisection *searches, Seek **seeks, int count) except -1
    cdef int settle_in_next_leaf(self, Seek *seek) except -1
