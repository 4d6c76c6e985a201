cimport cython
from libc.stdint cimport int64_t, uint64_t

from secondaryd.net.prefixes cimport Prefixes, masked
from secondaryd.wire.siphash cimport SipHash

cdef int64_t _COUNT


@cython.final
cdef class RateLimiter:
    cdef int64_t _per_second
    cdef int _slip, _ipv4_prefix, _ipv6_prefix
    cdef Prefixes _exempt
    cdef SipHash _hash
    cdef int64_t[::1] _table
    cdef bytearray _input
    cdef readonly bint slips

    @cython.locals(digest=uint64_t, slot=Py_ssize_t, mark=int64_t, held=int64_t, count=int64_t, over=int64_t)
    cpdef bint allows(self, bytes source, int kind, bytes name, Py_ssize_t at, int64_t second) except -1

    @cython.locals(i=Py_ssize_t, size=Py_ssize_t, bits=int)
    cdef Py_ssize_t _describe(self, bytes source, int kind, bytes name, Py_ssize_t at, int64_t second) except -1
