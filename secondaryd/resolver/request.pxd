cimport cython


@cython.final
cdef class Request:
    cdef readonly bytes wire
    cdef readonly object message, client, tsig
    cdef readonly long payload

    cpdef bytes sign(self, bytes reply)
