cimport cython

from secondaryd.zones.state cimport ZoneState


@cython.final
cdef class Pending:
    cdef public object done
    cdef object _error, _store
    cdef bint _has_ended


@cython.final
cdef class ZoneTable:
    cdef public object roster
    cdef readonly dict served
    cdef readonly object store, changing
    cdef object _make_source, _observers, _renewals

    cdef _tell_revived(self, ZoneState zone)
    cdef _take_up(self, origin, change, txn, comparison, applied)
    cdef _start(self, ZoneState zone)
    cdef _reconfigure(self, ZoneState zone, config, affects, txn)
    cdef _retire(self, origin)
    cdef _tell(self, ZoneState zone, event)


cdef _explained(error, ZoneState zone)
