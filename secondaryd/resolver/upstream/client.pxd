cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.inline cimport InlineRunner
from secondaryd.resolver.upstream.quota cimport SocketQuota
from secondaryd.resolver.upstream.servers cimport ServerHistory

cdef long BADVERS, FORMERR, IN, NOERROR, NOTIMP, NXDOMAIN, OPTION_ZONEVERSION, RD, TC, YXDOMAIN


@cython.final
cdef class UpstreamQuery:
    cdef public bytes name, queue
    cdef public long rtype, flags, payload

    cpdef message(self, style)


@cython.final
cdef class UpstreamClient:
    cdef object _transport, _now, _counters
    cdef ServerHistory _history
    cdef InlineRunner _runner
    cdef SocketQuota _sockets
