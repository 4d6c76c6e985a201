cimport cython

from secondaryd.wire.octets cimport cut, freeze, paste, same

cdef Py_ssize_t _BYTES_AT_ONCE, _ROWS_AT_ONCE, _ROW_HEAD, _KEY_START
cdef bytearray _SCRATCH


@cython.final
cdef class Walk:
    cdef readonly bint is_over
    cdef object _pieces
    cdef bytes _rows
    cdef Py_ssize_t _key_at, _node_at, _end

    cdef int advance(self) except -1
    cdef int move_to(self, Py_ssize_t at) except -1
    cdef bytes key_under(self, bytes prefix)
    cdef bytes node(self)

    @cython.locals(i=Py_ssize_t, our_length=Py_ssize_t, their_length=Py_ssize_t, ours=int, theirs=int)
    cdef Py_ssize_t order(self, Walk other) except? -1000

    cdef bint has_node_of(self, Walk other) except -1


@cython.locals(rows=Py_ssize_t, size=Py_ssize_t, order=Py_ssize_t, side=Walk)
cpdef list next_differences(Walk old, Walk new, bytes prefix)

cpdef object next_plain_differences(Walk old, Walk new, bytes origin)


@cython.final
cdef class Merge:
    cdef Walk _base, _edits
    cdef bytes _prefix
    cdef bytearray _buffer
    cdef Py_ssize_t _size, _work
    cdef bint _is_stored

    cpdef bint is_over(self) except -1

    @cython.locals(order=Py_ssize_t)
    cdef bint reach_edit(self) except -1

    cpdef bytes key(self)
    cpdef bytes stored(self)
    cpdef bytes edit(self)
    cpdef int replace(self, bytes node) except -1
    cpdef bytes take(self)
    cdef int _pass(self, Walk walk) except -1

    @cython.locals(at=Py_ssize_t, size=Py_ssize_t, node_at=Py_ssize_t, i=Py_ssize_t)
    cdef int _write(self, Walk walk, bytes node, Py_ssize_t start, Py_ssize_t end) except -1


cdef Py_ssize_t _u16(bytes rows, Py_ssize_t at) except -1
