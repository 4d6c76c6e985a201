cimport cython


@cython.final
cdef class SocketQuota:
    cdef long _total
    cdef dict _by_zone, _zone_queues
    cdef object _queue

    cpdef bint take(self, bytes zone) except -1
    cpdef release(self, bytes zone)
    cdef _release_in_zone(self, bytes zone)
