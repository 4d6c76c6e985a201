cimport cython

from secondaryd.resolver.pump cimport Channel, Pump
from secondaryd.resolver.upstream.exchange cimport UpstreamExchange, Passage
from secondaryd.wire.message cimport match_reply


cdef class _Socket(Channel):
    cdef Pump _pump
    cdef UpstreamExchange _exchange
    cdef bytes _wire
    cdef object _source, _sock, _fd

    @cython.locals(host=str)
    cpdef flush(self)

    cpdef on_ready(self, double now)
    cpdef close(self)
    cdef _fail(self, error)


cdef class _UdpPassage(Passage):
    cdef _Socket _sock

    cpdef end(self)


@cython.final
cdef class UdpSender:
    cdef Pump _pump
    cdef list _ids

    cpdef send(self, UpstreamExchange exchange, source)
