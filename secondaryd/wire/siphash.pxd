cimport cython
from libc.stdint cimport uint64_t

cdef uint64_t _MASK


@cython.final
cdef class SipHash:
    cdef uint64_t _start0, _start1, _start2, _start3, _v0, _v1, _v2, _v3

    @cython.locals(word=uint64_t, byte=uint64_t, i=Py_ssize_t, _=int)
    cpdef uint64_t of(self, bytearray data, Py_ssize_t size) except? 0

    cdef inline void _absorb(self, uint64_t word) noexcept

    @cython.locals(v0=uint64_t, v1=uint64_t, v2=uint64_t, v3=uint64_t)
    cdef inline void _round(self) noexcept


cdef uint64_t _rotated(uint64_t word, int bits) noexcept
