cimport cython

from secondaryd.net.ports cimport give_up_port
from secondaryd.resolver.pump cimport Channel, Pump
from secondaryd.resolver.upstream.exchange cimport UpstreamExchange, Passage
from secondaryd.wire.message cimport match_reply


cdef class _Socket(Channel):
    cdef Pump _pump
    cdef list _spares
    cdef UpstreamExchange _exchange
    cdef tuple _peer
    cdef bint _may_be_kept
    cdef object _sock, _fd

    @cython.locals(host=str)
    cdef send(self, UpstreamExchange exchange)

    cpdef on_ready(self, double now)
    cpdef close(self)
    cdef _keep_or_close(self)


cdef class _UdpPassage(Passage):
    cdef _Socket _sock

    cpdef end(self)


cdef class UdpSender(Channel):
    cdef Pump _pump
    cdef list _ids, _unsent
    cdef dict _spares

    cpdef send(self, UpstreamExchange exchange, source)

    @cython.locals(exchange=UpstreamExchange)
    cpdef flush(self)

    @cython.locals(spares=list)
    cdef _Socket _socket_for(self, source)


cdef _fail(Pump pump, UpstreamExchange exchange, error)
