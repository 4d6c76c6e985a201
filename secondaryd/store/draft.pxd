cimport cython

from secondaryd.store.header cimport Header


cdef class Draft:
    cdef readonly Header base
    cdef readonly object collector, ident
    cdef object _bounds, _copy, _difference, _in_place, _longest_ttl, _origin, _pace, _patch, _soa, _step, _store
    cdef object _tally, _unwritten, _verified

    cpdef serial(self)
    cdef _write_nodes(self, txn, Header replaces)
    cdef _write_history(self, txn, Header old, provenance, digest, bint is_rollback)
    cdef _exists_in(self, txn, generation)


cpdef check_zone_size(size, max_size)
