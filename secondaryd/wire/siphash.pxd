cimport cython
from libc.stdint cimport uint64_t


cdef struct SipState:
    uint64_t v0, v1, v2, v3


@cython.final
cdef class SipHash:
    cdef SipState _start

    cpdef uint64_t of(self, bytearray data, Py_ssize_t size) except? 0
