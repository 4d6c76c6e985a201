cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.engine.validator cimport Validator
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.machine cimport TaskStack, Procedure, Search, Task, Wait
from secondaryd.resolver.result cimport Chain, Result
from secondaryd.resolver.upstream.fetcher cimport Fetch, Fetcher

cdef long REFUSED, SERVFAIL


@cython.final
cdef class Resources:
    cdef readonly Lookup lookup
    cdef readonly Fetcher fetcher
    cdef readonly Validator validator
    cdef readonly object sharer, now
    cdef public long refreshes


cdef class _Refresh(TaskStack):
    cdef readonly Resolution resolution
    cdef public Wait wait
    cdef Resources _resources

    cpdef finish(self)


cdef class Resolution(Task):
    cdef readonly Chain chain
    cdef readonly Result result
    cdef public bint allows_stale
    cdef Resources _resources
    cdef bint _cd, _has_asked, _is_stale
    cdef Budget _budget
    cdef long _step
    cdef Entry _unchecked
    cdef Search _search
    cdef _Refresh _refresh

    cpdef Result from_cache(self)
    cpdef Result outcome(self)
    cpdef Task advance(self)
    cdef _move(self, long step)
    cdef _follow_cache(self)
    cdef Task _obtain(self)
    cdef _after_search(self)
    cdef Wait _wait_for_refresh(self, double deadline)
    cdef Wait _after_refresh(self)
    cdef double _patience(self, bytes name, Entry stale) except? -1
    cdef Entry _stale_entry(self, bytes name)
    cdef _add_stale(self, failure)
    cdef _add(self, Entry entry)

    @cython.locals(result=Result)
    cdef _finish(self)

    cdef _share(self)
    cdef _note(self, failure)
    cdef _fail(self, failure)


cdef bint _is_due_to_last_name(failure, Chain chain, Budget budget) except -1
