cimport cython

from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.cache.failures cimport Failures
from secondaryd.resolver.cache.table cimport EntryTable
from secondaryd.wire.name cimport ancestors, is_within

cdef long ANY, CNAME, DNSKEY, DS, NO_NAME, NS, PARENT, PROOF, RRSIG, SOA, WILDCARD


@cython.final
cdef class RecordCache:
    cdef public object now, markers, rings
    cdef public Failures failures
    cdef object _dependents, _stale_time
    cdef EntryTable _table

    cpdef reconfigure(self, settings)

    @cython.locals(entry=Entry)
    cpdef Entry get(self, bytes name, long slot)

    @cython.locals(entry=Entry)
    cpdef Entry get_stale(self, bytes name, long slot)

    cpdef list rings_above(self, bytes name)
    cpdef bint holds(self, Entry entry) except -1

    @cython.locals(entry=Entry)
    cpdef serial(self, bytes zone)

    cpdef bint awaits_change(self, bytes zone, bytes name) except -1
    cpdef judge(self, Entry entry, long began, shown=*)

    @cython.locals(held=Entry)
    cpdef Entry offer(self, Entry entry, long began, shown=*, bint renewing=*)

    cpdef bint renew(self, Entry entry, long began) except -1

    @cython.locals(alias=Entry, old=Entry)
    cpdef put(self, Entry entry, bint cold=*)

    cpdef remove(self, Entry entry)
    cpdef discard(self, bytes name, long slot)

    @cython.locals(entry=Entry)
    cpdef expire(self, bytes name, long rtype, scope=*, bytes zone=*, serial=*)

    cpdef revalidate(self, bytes name)
    cpdef forget(self, bytes name)
    cpdef drop_dependents(self)
    cpdef bint tidy(self) except -1

    @cython.locals(entry=Entry)
    cdef _drop_wildcard(self, bytes wildcard, long rtype, scope)

    cpdef _dropped(self, Entry entry)


cdef bint _has_same_data(Entry one, Entry other) except -1
cpdef bint _marks_zone(Entry entry) except -1
cdef bint _depends(Entry entry, long rtype) except -1
