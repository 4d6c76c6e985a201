cimport cython

from secondaryd.net.batch cimport Batch
from secondaryd.resolver.pump cimport Pump
from secondaryd.resolver.serving.dispatcher cimport ResolverDispatcher
from secondaryd.resolver.serving.pending cimport Recipient


cdef class DatagramListener(Recipient):
    cdef readonly long owed
    cdef object _sock, _local
    cdef Batch _batch
    cdef ResolverDispatcher _dispatcher
    cdef Pump _pump
    cdef list _unsent
    cdef bint _is_retired

    cpdef on_ready(self, double now)
    cpdef deliver(self, bytes query, bytes response, address)
    cpdef flush(self)

    @cython.locals(count=int, index=int, packet=bytes, response=bytearray, is_allowed=bint, is_watched=bint)
    cdef int _serve(self, double now) except -1
