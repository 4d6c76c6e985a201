cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.cache cimport RecordCache
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.cache.rrset cimport RRset, signer_of
from secondaryd.resolver.dnssec.evidence cimport EntryCheck, Validation
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.machine cimport Pause
from secondaryd.resolver.routes cimport holder
from secondaryd.resolver.upstream.fetcher cimport Fetcher
from secondaryd.wire.dnssec cimport Keys, Rrsig
from secondaryd.wire.name cimport ancestors, parent

cdef long DELEGATION, DNSKEY, DS, NO_NAME, PARENT


@cython.final
cdef class Validator:
    cdef Lookup _lookup
    cdef RecordCache _cache
    cdef Fetcher _fetcher
    cdef object _wall

    @cython.locals(rrsig=Rrsig, by_ttl=double)
    cdef Entry _conclude(self, Entry entry, Validation validation, Budget budget)

    cdef Validation _check(self, Entry entry, bytes zone, Keys keys, Budget budget)
    cdef Entry _relied_on(self, Entry entry, Budget budget)


cdef list _below(bytes anchor, bytes lowest)

@cython.locals(rrset=RRset)
cdef bytes _signer(Entry entry, list path)
