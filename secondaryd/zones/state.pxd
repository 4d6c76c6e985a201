cimport cython

from secondaryd.store.header cimport Header


@cython.final
cdef class ZoneState:
    cdef readonly bytes origin
    cdef public object config, catalog, stored, source, heard, damage, problem, verification_error, signatures
    cdef public object last_success, unbroken_from, members_seen, downstreams, spread_notify
    cdef public bint is_frozen, retired
