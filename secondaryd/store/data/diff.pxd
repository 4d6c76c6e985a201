cimport cython

from secondaryd.store.data.keys cimport name_of, node_name
from secondaryd.store.data.node cimport find, next_entry, only_in, rdata_at, records, type_at, write_wire

cdef int RRSIG, SOA


@cython.final
cdef class Difference:
    cdef readonly bytes origin
    cdef readonly bint differs, complete
    cdef dict _nodes
    cdef Py_ssize_t _size
    cdef list _filled, _emptied

    @cython.locals(key=bytes, before=bytes, after=bytes, removed=bytes, added=bytes, lost=list, gained=list)
    cpdef tuple note(self, list changes, object watch=*)


cdef bytes _without_soa(bytes node)
cdef bint _matters_to_caches(bytes removed, bytes added) except -1

@cython.locals(at=Py_ssize_t)
cdef bint _is_all_signatures(bytes node) except -1

@cython.locals(at=Py_ssize_t)
cdef bint _has_signature(bytes node, double now, bint current) except -1
