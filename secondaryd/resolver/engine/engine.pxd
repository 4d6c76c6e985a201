from secondaryd.resolver.budget cimport Budget
from secondaryd.resolver.cache.cache cimport RecordCache
from secondaryd.resolver.engine.resolution cimport Resolution, Resources
from secondaryd.resolver.lookup cimport Lookup
from secondaryd.resolver.pump cimport Pump
from secondaryd.resolver.result cimport Chain, Result


cdef class Engine:
    cdef readonly object now
    cdef readonly RecordCache cache
    cdef readonly Pump pump
    cdef readonly Lookup lookup
    cdef Resources _resources
    cdef object _counters, _network, _renewer, _nursery

    cpdef Resolution resolution(self, bytes name, long rtype, bint cd, asker=*)
    cpdef catch_up(self)
    cpdef Result from_cache(self, Resolution resolution)
