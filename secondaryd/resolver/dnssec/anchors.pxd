cimport cython

from secondaryd.wire.name cimport ancestors


@cython.final
cdef class Anchors:
    cdef readonly frozenset zones
    cdef readonly frozenset _negative
    cdef readonly dict _records

    cpdef bytes above(self, bytes name)
