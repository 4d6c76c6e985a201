from secondaryd.resolver.upstream.exchange cimport Carrier, UpstreamExchange
from secondaryd.resolver.upstream.udp cimport UdpSender


cdef class NetworkCarrier(Carrier):
    cdef UdpSender _udp
    cdef object _streams
    cdef dict _contexts
    cdef tuple _sources

    cpdef send(self, UpstreamExchange exchange)
    cdef _source_for(self, server)
