cimport cython

cdef int PREFIX_SIZE


@cython.final
cdef class NodeCursor:
    cdef object _seek, _key, _value, _previous, _last
    cdef Py_ssize_t bytes_kept

    cdef bytes at_or_after(self, bytes key)

    @cython.locals(found=bytes)
    cdef bytes at_or_before(self, bytes key)

    cdef bytes node(self)


cpdef bint shares(bytes key, bytes other, Py_ssize_t count) except -1
