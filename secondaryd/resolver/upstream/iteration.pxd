cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.cache cimport RecordCache
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.routes cimport ZoneRoute, holder
from secondaryd.resolver.upstream.candidates cimport Candidates
from secondaryd.resolver.upstream.client cimport UpstreamClient, UpstreamQuery
from secondaryd.resolver.upstream.reply cimport ParsedReply, ReplyParser
from secondaryd.resolver.upstream.servers cimport ServerHistory
from secondaryd.wire.name cimport ancestors, label_count, parent

cdef long A, CD, CNAME, DELEGATION, DNAME, NO_NAME, NS, RD


@cython.final
cdef class Iteration:
    cdef Lookup _lookup
    cdef UpstreamClient _client
    cdef ServerHistory _history
    cdef object _resolve, _avoid, _settings
    cdef bytes _name
    cdef long _rtype, _probes
    cdef Budget _budget
    cdef RecordCache _cache
    cdef ZoneRoute _route
    cdef bint _forwarded, _minimise

    @cython.locals(delegation=Entry)
    cdef Entry _closest(self, bytes name)

    cdef Candidates _candidates(self, bytes zone, Entry delegation)
    cdef bytes _next_probe(self, bytes last)
    cdef UpstreamQuery _query(self, bytes zone, bytes name, long rtype)
    cpdef bint _is_routed_here(self, bytes name, long rtype) except -1
    cdef bint _may_be_delegated(self, bytes zone, Entry entry) except -1

    @cython.locals(entry=Entry)
    cdef bint _is_behind(self, ParsedReply parsed) except -1

    @cython.locals(entry=Entry)
    cdef _keep(self, ParsedReply parsed)
