cimport cython

from secondaryd.refresh.reader cimport TransferReader
from secondaryd.store.header cimport Header
from secondaryd.zones.state cimport ZoneState


@cython.final
cdef class IncomingTransfer:
    cdef public object priority
    cdef readonly object progress, route
    cdef ZoneState _zone
    cdef TransferReader _reader
    cdef object _action, _admission, _checking, _draft, _fleet, _peer, _peers, _report, _store, _trail, _zones
    cdef double _asked_at
    cdef bint _is_answered, _is_cancelled, _is_received

    cpdef cancel(self)
    cdef bint _is_lone_soa(self) except -1
    cdef _weight(self)
    cdef _kind(self)
    cdef _skipped(self)
    cdef bint _has_unknown_steps(self) except -1
    cdef _submit(self, admission, double deadline)


@cython.locals(header=Header)
cpdef our_copy(ZoneState zone)
