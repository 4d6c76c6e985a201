cimport cython
from libc.stdint cimport int64_t, uint64_t

from secondaryd.wire.siphash cimport SipHash
from secondaryd.wire.writer cimport Writer

cdef int OPTION_COOKIE, _SIZE, _LIFETIME, _FUTURE


@cython.final
cdef class Cookies:
    cdef SipHash _hash, _spare
    cdef bytearray _input

    @cython.locals(made=int64_t, given=uint64_t, i=Py_ssize_t)
    cpdef bint is_valid(self, bytes packet, Py_ssize_t at, int size, bytes source, int64_t now) except -1

    @cython.locals(i=Py_ssize_t)
    cpdef int write(self, Writer writer, bytes packet, Py_ssize_t at, bytes source, int64_t now) except -1

    @cython.locals(i=Py_ssize_t, size=Py_ssize_t)
    cdef uint64_t _digest(self, SipHash keyed, bytes source) except? 0
