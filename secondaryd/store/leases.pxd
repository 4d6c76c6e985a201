cimport cython
from libc.stdint cimport int64_t

cdef int64_t FEWEST_BITS, MOST_BITS, _HALF, _FIRST_SLOT


@cython.final
cdef class Leases:
    cdef int64_t[::1] _words
    cdef double[::1] _times
    cdef int64_t _used

    @cython.locals(layout=int64_t, at=int64_t, deadline=double)
    cpdef double deadline_of(self, int64_t version) except? -1

    @cython.locals(at=int64_t)
    cpdef bint grant(self, int64_t version, double deadline) except -1

    @cython.locals(start=int64_t, mask=int64_t, slot=int64_t, found=int64_t, _=int64_t)
    cdef int64_t _slot_of(self, int64_t layout, int64_t version) except -1

    @cython.locals(old=int64_t, fresh=int64_t, start=int64_t, live=int64_t, slot=int64_t, bits=int64_t, at=int64_t)
    cdef bint _rebuild(self) except -1


cdef int64_t _bits(int64_t layout) noexcept
cdef int64_t _start(int64_t layout) noexcept
