cimport cython

from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.cache cimport RecordCache
from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.dnssec.anchors cimport Anchors
from secondaryd.resolver.routes cimport RouteTable, ZoneRoute, holder
from secondaryd.wire.name cimport parent

cdef long ANY, CNAME, DELEGATION, DNAME, DNSKEY, DS, NO_NAME, NSEC, RRSIG


@cython.final
cdef class Lookup:
    cdef public RecordCache cache
    cdef public object settings, local, served
    cdef public dict counters
    cdef public Anchors anchors
    cdef public RouteTable routes

    cpdef reconfigure(self, settings)

    @cython.locals(tops=set)
    cpdef Entry find_local(self, bytes name, long rtype)

    @cython.locals(route=ZoneRoute)
    cpdef ZoneRoute route(self, bytes name, long rtype)

    cpdef bytes anchor(self, bytes name, long rtype)
    cpdef bint is_above_anchor(self, Entry entry, bytes name, long rtype) except -1
    cpdef Entry get(self, bytes name, long slot, Budget budget)

    @cython.locals(entry=Entry, route=ZoneRoute)
    cpdef Entry find(self, bytes name, long rtype, Budget budget)

    cpdef Entry find_served(self, bytes name, long rtype, Budget budget)
    cpdef ZoneRoute route_for(self, bytes name, long rtype, Budget budget)
    cpdef Entry find_stale(self, bytes name, long rtype, Budget budget)
    cdef ZoneRoute _route_after(self, list referral, bytes name, long rtype)
    cpdef Entry settled(self, Entry entry)

    @cython.locals(entry=Entry)
    cdef Entry _get_routed(self, ZoneRoute route, bytes name, long slot, Budget budget)

    @cython.locals(absent=Entry, alias=Entry, dname=Entry, entry=Entry)
    cdef Entry _search(self, ZoneRoute route, bytes name, long rtype, Budget budget)

    @cython.locals(entry=Entry)
    cdef Entry _synthesize(self, ZoneRoute route, bytes name, long rtype, Budget budget)


@cython.locals(at=Py_ssize_t)
cdef bytes _top_of(bytes name)

cdef tuple _local_inputs(settings)
cdef bint _redirects(Entry alias, long rtype) except -1
cdef bint _denies_type(Entry absent, long rtype, ZoneRoute route) except -1
cdef bint _denies_subtree(Entry entry, ZoneRoute route) except -1
