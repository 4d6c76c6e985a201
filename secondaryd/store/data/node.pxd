cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport cut, freeze, paste, same
from secondaryd.wire.rdata cimport canonical

cdef int IN, RRSIG, _PAIRWISE, _LONGEST_SCAN
cdef bytearray _SCRATCH

cpdef int type_at(bytes node, Py_ssize_t at) except -1

@cython.locals(high=int64_t)
cpdef int64_t ttl_at(bytes node, Py_ssize_t at) except -1

cpdef Py_ssize_t rdata_start(Py_ssize_t at) noexcept
cpdef Py_ssize_t rdata_end(bytes node, Py_ssize_t at) except -1
cpdef Py_ssize_t next_entry(bytes node, Py_ssize_t at) except -1
cpdef bytes rdata_at(bytes node, Py_ssize_t at)
cpdef bytes owner_at(bytes node, Py_ssize_t at, bytes name)
cpdef int covers_at(bytes node, Py_ssize_t at) except -1
cpdef Py_ssize_t find(bytes node, int rtype, Py_ssize_t at) except -2

@cython.locals(i=Py_ssize_t)
cpdef Py_ssize_t find_record(bytes node, int rtype, bytes rdata) except -2

@cython.locals(lowest=int64_t)
cpdef int64_t lowest_ttl(bytes node, int rtype) except -1

@cython.locals(at=Py_ssize_t, found=Py_ssize_t)
cpdef Py_ssize_t count(bytes node) except -1

@cython.locals(at=Py_ssize_t)
cpdef bytes spelling(bytes owner)

@cython.locals(i=Py_ssize_t)
cpdef Py_ssize_t write_entry(
    bytearray buffer, Py_ssize_t at, bytes spelled, int rtype, int64_t ttl, bytes data, Py_ssize_t start, Py_ssize_t end
) except -1

cpdef bytes entry(bytes owner, int rtype, int64_t ttl, bytes rdata)

@cython.locals(at=Py_ssize_t)
cpdef list entries(bytes node)

@cython.locals(at=Py_ssize_t, size=Py_ssize_t)
cpdef bytes only_in(bytes node, bytes other)

@cython.locals(at=Py_ssize_t)
cdef bint _has_content(bytes node, bytes other, Py_ssize_t wanted) except -1

cpdef bytes identity(bytes one)

@cython.locals(at=Py_ssize_t, size=Py_ssize_t)
cpdef int write_wire(list found, bytes node, bytes name) except -1

@cython.locals(at=Py_ssize_t)
cpdef list records(bytes node, bytes name)

cpdef bytes without_repeats(bytes node)

@cython.locals(first=Py_ssize_t, second=Py_ssize_t)
cpdef bint may_repeat(bytes node) except -1

@cython.locals(i=Py_ssize_t)
cdef bint _alike(bytes node, Py_ssize_t first, Py_ssize_t second) except -1
