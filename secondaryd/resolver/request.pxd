cimport cython

from secondaryd.wire.message cimport Message


@cython.final
cdef class Request:
    cdef readonly bytes wire
    cdef readonly Message message
    cdef readonly object client, tsig
    cdef readonly long payload

    cpdef bytes sign(self, bytes reply)
