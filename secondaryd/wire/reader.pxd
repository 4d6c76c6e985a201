cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport cut, freeze, matches, paste
from secondaryd.wire.rdata cimport first_name, names_in


@cython.final
cdef class Reader:
    cdef readonly bytes data, owner, rdata
    cdef bytearray _scratch
    cdef public Py_ssize_t at
    cdef readonly int rtype, rclass
    cdef readonly int64_t ttl

    cpdef Py_ssize_t remaining(self) except? -1
    cpdef Py_ssize_t skip(self, Py_ssize_t count) except -1
    cpdef bytes take(self, Py_ssize_t count)
    cpdef int u16(self) except -1

    @cython.locals(high=int64_t)
    cpdef int64_t u32(self) except -1

    @cython.locals(at=Py_ssize_t, start=Py_ssize_t, end=Py_ssize_t, length=int, jumps=int)
    cdef Py_ssize_t _unpack_name(self, Py_ssize_t out) except -1

    cdef Py_ssize_t _copy(self, Py_ssize_t out, Py_ssize_t limit, Py_ssize_t start, Py_ssize_t end) except -1
    cpdef bytes name(self)
    cpdef int advance(self) except -1
    cpdef object record(self)

    @cython.locals(rdata=bytes, size=Py_ssize_t, _=int)
    cdef bytes _expanded(self, Py_ssize_t start, Py_ssize_t end)

    @cython.locals(names=int, length=int)
    cdef bint _has_pointer(self, Py_ssize_t at, Py_ssize_t end) except -1
