from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.cache cimport RecordCache
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.engine.validator cimport Validator
from secondaryd.resolver.inline cimport InlineRunner
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.result cimport Chain, Result
from secondaryd.resolver.upstream.client cimport UpstreamClient
from secondaryd.resolver.upstream.fetcher cimport Fetcher
from secondaryd.resolver.upstream.servers cimport ServerHistory

cdef long DNSKEY, REFUSED, SERVFAIL


cdef Entry _acceptable(Entry entry, bint cd)
cdef bint _is_due_to_last_name(failure, Chain chain, Budget budget) except -1
