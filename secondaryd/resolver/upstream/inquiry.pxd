cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.machine cimport Search, Task
from secondaryd.resolver.routes cimport ZoneRoute, holder
from secondaryd.resolver.upstream.candidates cimport Candidates
from secondaryd.resolver.upstream.client cimport Ask, UpstreamClient, UpstreamQuery
from secondaryd.resolver.reply cimport ParsedReply, ReplyParser
from secondaryd.wire.name cimport label_count

cdef long CD, CNAME, DELEGATION, DNAME, EDNS_OPTIONS, PLAIN_EDNS, RD


@cython.final
cdef class Course:
    cdef readonly Lookup lookup
    cdef readonly UpstreamClient client
    cdef readonly ZoneRoute route
    cdef readonly Budget budget
    cdef readonly list avoid
    cdef object _resolve

    cpdef Entry closest(self, bytes name)
    cpdef Candidates candidates(self, Entry delegation, bytes name, bint may_use_hints)
    cpdef addresses(self)
    cpdef UpstreamQuery query(self, bytes zone, bytes name, long rtype)
    cpdef bint is_routed_here(self, bytes name, long rtype) except -1


cdef class Inquiry(Task):
    cdef readonly ParsedReply reply
    cdef Course _course
    cdef Candidates _servers
    cdef UpstreamQuery _query
    cdef long _max_failures, _failures, _empty_replies
    cdef Ask _ask
    cdef Search _search

    cpdef Task advance(self)
    cdef Task _next(self)
    cdef bint _is_settled_by(self, Ask ask) except -1

    @cython.locals(entry=Entry, first=Entry)
    cdef ParsedReply _read(self, Ask ask)

    cdef _cut_at_delegation(self, list entries)
    cdef bint _may_be_delegated(self, bytes zone, Entry entry) except -1

    @cython.locals(entry=Entry)
    cdef bint _is_behind(self, ParsedReply parsed) except -1
