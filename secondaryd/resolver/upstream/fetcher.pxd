cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.machine cimport Machine, Procedure, Search, Task, Wait
from secondaryd.resolver.result cimport Chain
from secondaryd.resolver.upstream.client cimport UpstreamClient
from secondaryd.resolver.upstream.inquiry cimport Course
from secondaryd.resolver.upstream.iteration cimport Iteration


@cython.final
cdef class Fetcher:
    cdef readonly Lookup lookup
    cdef readonly UpstreamClient client
    cdef readonly Machine machine
    cdef readonly dict under_way


cdef class Fetch(Search):
    cdef Fetcher _fetcher
    cdef bytes _name
    cdef long _rtype, _joins
    cdef Budget _budget
    cdef tuple _key
    cdef Fetch _joined
    cdef Wait _wait
    cdef Iteration _iteration
    cdef list _entries, _followers
    cdef object _shared_failure

    @cython.locals(other=Fetch)
    cpdef Task advance(self)

    cpdef close(self)
    cdef Task _iterate(self)
    cdef _take_own(self, Iteration iteration)
    cdef bint _may_join(self, Fetch other) except -1
    cdef Task _join(self, Fetch other)

    @cython.locals(entry=Entry)
    cdef bint _take_joined(self, Fetch other) except -1
