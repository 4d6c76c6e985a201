cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport paste
from secondaryd.wire.siphash cimport SipHash

cdef Py_ssize_t _PLACES, _FIRST_BUCKETS, _OVERFLOW


@cython.final
cdef class ZoneCounts:
    cdef int64_t[::1] _words
    cdef SipHash _hash
    cdef bytearray _name

    cpdef Py_ssize_t claim(self, bytes origin) except -1
    cpdef int add(self, Py_ssize_t place) except -1
    cpdef int64_t of(self, bytes origin) except -1

    @cython.locals(mark=int64_t, start=Py_ssize_t, buckets=Py_ssize_t, bucket=Py_ssize_t, index=Py_ssize_t, at=Py_ssize_t)
    cdef Py_ssize_t _find(self, bytes origin, bint claims) except -1
