cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.cache cimport RecordCache
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.inline cimport InlineRunner
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.result cimport Chain
from secondaryd.resolver.upstream.client cimport UpstreamClient
from secondaryd.resolver.upstream.iteration cimport Iteration
from secondaryd.resolver.upstream.servers cimport ServerHistory


@cython.final
cdef class _Fetch:
    cdef public Budget owner
    cdef public object done, failure
    cdef public list entries


@cython.final
cdef class Fetcher:
    cdef Lookup _lookup
    cdef RecordCache _cache
    cdef UpstreamClient _client
    cdef ServerHistory _history
    cdef InlineRunner _runner
    cdef dict _fetches
