from secondaryd.resolver.upstream.exchange cimport Carrier, Exchange
from secondaryd.resolver.upstream.udp cimport UdpSender


cdef class NetworkCarrier(Carrier):
    cdef UdpSender _udp
    cdef object _streams
    cdef dict _contexts
    cdef tuple _sources

    cpdef send(self, Exchange exchange)
    cdef _source_for(self, server)
