cimport cython

from secondaryd.refresh.primary cimport PrimaryState
from secondaryd.runtime.schedule cimport Alarm, Scheduler
from secondaryd.store.header cimport Header
from secondaryd.zones.state cimport ZoneState


@cython.final
cdef class Followers:
    cdef readonly Scheduler scheduler
    cdef readonly object zones, peers, chance, totals, crowd
    cdef readonly dict outages, queries, transfers, callers
    cdef object _events, _notified
    cdef dict _notices
    cdef bint _is_pumping

    cpdef pump(self, Follower follower, event)


@cython.final
cdef class Follower(Alarm):
    cdef Followers _shared
    cdef ZoneState _zone
    cdef object _condition, _refresh
    cdef bint _awaits_start

    cpdef store_changed(self)

    @cython.locals(primary=PrimaryState)
    cdef _next_attempt_at(self, double now)

    cdef bint _start_if_due(self) except -1
    cdef _post(self, event)
    cpdef turn(self, event)

    @cython.locals(primary=PrimaryState)
    cdef _start_afresh(self)

    cdef _fail_callers(self, reason)


cdef _remove(under_way, PrimaryState primary)
cdef _primary_status(PrimaryState primary, Header header, double now, shared)
