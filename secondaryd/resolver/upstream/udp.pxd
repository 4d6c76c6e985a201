cimport cython

from secondaryd.resolver.inline cimport InlineRunner, Suspension
from secondaryd.wire.message cimport match_reply

cdef long MAX_MESSAGE


@cython.final
cdef class _UdpExchange:
    cdef object _server, _query
    cdef bytes _wire
    cdef public object sock, reply, fault

    cpdef long send(self) except? -1
    cpdef bint receive(self) except -1
    cpdef close(self)


@cython.final
cdef class UdpTransport:
    cdef InlineRunner _runner
    cdef object _now
    cdef list _ids
