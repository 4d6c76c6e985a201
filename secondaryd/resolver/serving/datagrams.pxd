cimport cython

from secondaryd.resolver.inline cimport InlineRunner
from secondaryd.resolver.serving.dispatcher cimport ResolverDispatcher
from secondaryd.resolver.serving.hits cimport HitLoop
from secondaryd.resolver.serving.pending cimport PendingQuestion
from secondaryd.resolver.serving.response_cache cimport ResolverResponseCache


@cython.final
cdef class Datagrams:
    cdef ResolverDispatcher _dispatcher
    cdef InlineRunner _runner
    cdef object _poller, _nursery
    cdef dict _sockets, _batches, _users
    cdef HitLoop _hits

    cpdef add(self, sock)
    cpdef retire(self, sock)
    cdef bint _serve(self, double linger) except -1
    cdef _reply(self, sock, handled, route)
    cpdef _send_owed(self, sock, route, bytes response)
    cdef _release(self, sock)
