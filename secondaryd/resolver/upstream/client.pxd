cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.machine cimport Machine, Task
from secondaryd.resolver.upstream.exchange cimport Carrier, UpstreamExchange
from secondaryd.resolver.upstream.quota cimport SocketQuota, Turn
from secondaryd.resolver.upstream.servers cimport ServerHistory, group_of
from secondaryd.wire.message cimport Message

cdef long BADVERS, FORMERR, IN, NOERROR, NOTIMP, NXDOMAIN, OPTION_ZONEVERSION, RD, TC, YXDOMAIN


@cython.final
cdef class UpstreamQuery:
    cdef public bytes name
    cdef public tuple share
    cdef public long rtype, flags, payload, group

    cpdef Message message(self, style)


@cython.final
cdef class UpstreamClient:
    cdef readonly Carrier carrier
    cdef readonly ServerHistory history
    cdef readonly object now
    cdef readonly dict counters
    cdef readonly SocketQuota sockets


cdef class Ask(Task):
    cdef readonly object server, style, error
    cdef readonly Message reply
    cdef UpstreamClient _client
    cdef UpstreamQuery _query
    cdef double _timeout
    cdef Budget _budget
    cdef bint _has_socket
    cdef Turn _turn
    cdef UpstreamExchange _exchange

    cpdef Task advance(self)
    cpdef close(self)

    @cython.locals(now=double)
    cdef UpstreamExchange _send(self, bint tcp)

    @cython.locals(rcode=long, flags=long)
    cdef Task _after_exchange(self, UpstreamExchange exchange)

    cdef _note_error(self, UpstreamExchange exchange)
