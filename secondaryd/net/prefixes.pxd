cimport cython


@cython.final
cdef class Prefixes:
    cdef tuple _prefixes

    @cython.locals(network=bytes, bits=int, i=int)
    cpdef bint contains(self, bytes address) except -1


cpdef int masked(bytes address, int index, int bits) except -1
