cimport cython
from libc.stdint cimport uint64_t

from secondaryd.store.data.digest cimport of_row
from secondaryd.store.data.node cimport type_at
from secondaryd.wire.octets cimport cut, freeze, paste, same

cdef Py_ssize_t _BYTES_AT_ONCE, _ROWS_AT_ONCE, _ROW_HEAD, _KEY_START
cdef uint64_t _MASK
cdef bytearray _SCRATCH


@cython.final
cdef class Walk:
    cdef readonly bint is_over
    cdef object _pieces
    cdef bytes _rows
    cdef Py_ssize_t _key_at, _node_at, _end

    cdef int advance(self) except -1
    cdef bytes key_under(self, bytes prefix)
    cdef bytes node(self)

    @cython.locals(i=Py_ssize_t, our_length=Py_ssize_t, their_length=Py_ssize_t, ours=int, theirs=int)
    cdef Py_ssize_t order(self, Walk other) except? -1000

    cdef bint has_node_of(self, Walk other) except -1


@cython.locals(rows=Py_ssize_t, size=Py_ssize_t, order=Py_ssize_t, side=Walk)
cpdef list next_differences(Walk old, Walk new, bytes prefix)


@cython.final
cdef class Merge:
    cdef readonly uint64_t kept_digest
    cdef Walk _base
    cdef bytes _prefix, _origin
    cdef bytearray _buffer

    @cython.locals(steps=Py_ssize_t, size=Py_ssize_t, order=Py_ssize_t, kept=uint64_t, last=Walk)
    cpdef bytes take(self, Walk edited)

    @cython.locals(start=Py_ssize_t)
    cdef Py_ssize_t _write(self, Py_ssize_t at, Walk walk) except -1
