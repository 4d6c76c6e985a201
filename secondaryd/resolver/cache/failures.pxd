cimport cython


@cython.final
cdef class Failures:
    cdef object _now, _markers, _failed

    cpdef tuple get(self, bytes name, long rtype, bint cd)
