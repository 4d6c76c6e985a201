cimport cython

from secondaryd.net.prefixes cimport Prefixes
from secondaryd.resolver.engine.engine cimport Engine
from secondaryd.resolver.request cimport Request
from secondaryd.resolver.serving.meter cimport Meter
from secondaryd.resolver.serving.watching cimport Watcher
from secondaryd.wire.message cimport read_message
from secondaryd.resolver.serving.pending cimport PendingQuestion, QuestionLimit, Recipient
from secondaryd.resolver.serving.response_cache cimport ResolverResponseCache
from secondaryd.resolver.serving.responses cimport bare_reply, rejection, render

cdef long BADVERS, CD, FORMERR, HEADER_SIZE, NOTAUTH, NOTIMP, QR, QUERY, RA, RD, REFUSED, SERVFAIL, TC


@cython.final
cdef class ResolverDispatcher:
    cdef Engine _engine
    cdef Meter _meter
    cdef readonly Watcher watcher
    cdef object _receiver, _peers, _now, _keys, _opcode, _acl, _settings
    cdef dict _counters
    cdef QuestionLimit _limit
    cdef readonly ResolverResponseCache responses
    cdef public Prefixes allowed

    cpdef reconfigure(self, config)
    cpdef catch_up(self)
    cpdef handle(self, bytes packet, client)
    cpdef handle_from(self, bytes packet, client, bytes source)

    @cython.locals(pending=PendingQuestion)
    cpdef deliver(self, handled, bytes packet, Recipient recipient, address)

    cpdef handle_miss(self, bytes packet, client, bint allowed)
    cdef _sort(self, bytes packet, client, bint allowed)
    cdef _query(self, Request request, bint allowed)
