cimport cython

from secondaryd.wire.name cimport name_end

cdef bytes _COUNTS, _OFFSETS

cpdef int names_in(int rtype) except -1
cpdef bint is_compressible(int rtype) except -1

@cython.locals(at=Py_ssize_t, _=int)
cpdef Py_ssize_t first_name(int rtype, bytes data, Py_ssize_t start, Py_ssize_t end) except -1

@cython.locals(_=int)
cpdef Py_ssize_t names_end(int rtype, bytes data, Py_ssize_t at, Py_ssize_t end) except -2

cpdef bytes canonical(int rtype, bytes rdata)
cpdef bint is_meta(int rtype) noexcept
