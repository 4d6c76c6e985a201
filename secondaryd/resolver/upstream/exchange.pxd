from secondaryd.resolver.machine cimport Wait
from secondaryd.wire.message cimport Message


cdef class Passage:
    cpdef end(self)


cdef class UpstreamExchange(Wait):
    cdef readonly object server
    cdef readonly Message query
    cdef readonly bint tcp
    cdef readonly double began, timeout
    cdef public Message reply
    cdef public object error
    cdef public Passage passage

    cpdef time_out(self)
    cpdef close(self)


cdef class Carrier:
    cpdef send(self, UpstreamExchange exchange)
