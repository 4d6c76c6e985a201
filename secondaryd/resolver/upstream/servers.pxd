cimport cython

from secondaryd.wire.name cimport label_count

cdef long A, AAAA, HTTPS, SVCB


cpdef long group_of(long rtype) except -1


@cython.final
cdef class _Item:
    cdef object value
    cdef double until, queued


@cython.final
cdef class _ExpiringTable:
    cdef long size
    cdef dict _items
    cdef object _order

    @cython.locals(item=_Item)
    cpdef get(self, key, double now, default)

    @cython.locals(item=_Item)
    cpdef put(self, key, value, double now)

    cpdef forget(self, key)


@cython.final
cdef class ServerHistory:
    cdef object _now
    cdef _ExpiringTable _round_trips, _penalties, _styles, _proven, _asked_without_edns, _lame, _unminimised

    cpdef best(self, list servers, bytes zone, long group)
    cpdef double cost(self, server, bytes zone, long group) except? -1
    cpdef double round_trip(self, server) except? -1
    cpdef double delay(self, server, long group) except? -1
    cpdef style(self, server)
    cpdef long proven_edns(self, server) except? -1
    cpdef replied(self, server, long group, double took)
    cpdef failed(self, server, long group)
    cpdef was_lame(self, server, bytes zone, long group)
    cpdef answered(self, server, bytes zone, long group, first, style)
    cpdef bint restore_edns(self, server) except -1
    cpdef bint minimises(self, bytes zone) except -1
    cpdef needs_whole_names(self, bytes zone)
