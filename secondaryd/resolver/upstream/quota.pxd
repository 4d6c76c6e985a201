cimport cython

from secondaryd.resolver.machine cimport Machine, Wait


cdef class Turn(Wait):
    cdef readonly tuple share
    cdef public bint is_granted
    cdef SocketQuota _quota

    cpdef close(self)


@cython.final
cdef class SocketQuota:
    cdef Machine _machine
    cdef long _total
    cdef dict _by_share, _share_queues
    cdef object _queue

    cpdef bint take(self, tuple share) except -1
    cpdef Turn queue(self, tuple share, double deadline)
    cpdef release(self, tuple share)
    cpdef withdraw(self, Turn turn)
    cdef _release_share(self, tuple share)
    cdef _leave_share_queue(self, Turn turn)
    cdef _grant(self, Turn turn)
