cimport cython
from libc.stdint cimport int64_t


@cython.final
cdef class Meter:
    cdef readonly double seconds
    cdef object _now
    cdef int64_t[::1] _by_rcode, _by_time

    cpdef int count_at_once(self, int rcode) except -1

    @cython.locals(took=double, bound=double, bucket=Py_ssize_t)
    cpdef count_since(self, bytes response, double since)
