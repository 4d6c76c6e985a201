cimport cython
from libc.stdint cimport uint64_t

from secondaryd.store.data.digest cimport of_node
from secondaryd.store.data.node cimport type_at
from secondaryd.wire.octets cimport cut, freeze, paste, same

cdef Py_ssize_t _BYTES_AT_ONCE, _ROWS_AT_ONCE, _KEY_START
cdef uint64_t _MASK
cdef bytearray _SCRATCH


@cython.final
cdef class Walk:
    cdef readonly bint is_over
    cdef object _database
    cdef bytes _prefix, _following, _rows
    cdef Py_ssize_t _key_at, _node_at, _end

    cdef int advance(self) except -1
    cdef int _read_more(self) except -1
    cdef bytes key_under(self, bytes prefix)
    cdef bytes node(self)

    @cython.locals(i=Py_ssize_t, length=Py_ssize_t, ours=int, theirs=int)
    cdef Py_ssize_t order(self, bytes data, Py_ssize_t start, Py_ssize_t end) except? -1000

    cdef bint has_node_of(self, Walk other) except -1


cdef bytes _key_under(bytes prefix, bytes data, Py_ssize_t start, Py_ssize_t end)

@cython.locals(rows=Py_ssize_t, size=Py_ssize_t, order=Py_ssize_t, side=Walk)
cpdef list next_differences(Walk old, Walk new)


@cython.final
cdef class Merge:
    cdef readonly uint64_t kept_digest
    cdef Walk _base
    cdef list _nodes
    cdef Py_ssize_t _done
    cdef bytes _prefix, _origin

    cpdef bint is_over(self) except -1

    @cython.locals(steps=Py_ssize_t, size=Py_ssize_t, order=Py_ssize_t, key=bytes, node=bytes)
    cpdef Py_ssize_t take(self, list rows) except -1
