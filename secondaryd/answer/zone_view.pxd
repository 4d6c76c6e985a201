cimport cython
from libc.stdint cimport int64_t

from secondaryd.store.lmdb.cursor cimport KeyCursor
from secondaryd.wire.nsec3hash cimport nsec3_hash
from secondaryd.wire.octets cimport cut, double_at, int64_at, same
from secondaryd.store.data.keys cimport hash_key, node_name, node_key
from secondaryd.store.data.node cimport find, next_entry, rdata_end, rdata_start, ttl_at, type_at

cdef int DEADLINE_AT, GENERATION_AT, VERSION_AT, ID_SIZE, MAX_KEPT_BYTES, MAX_OTHER_LINKS
cdef int ALIAS, CUT, FOUND, MISSING, DNAME, NS, NSEC, NSEC3, NSEC3PARAM, SOA, PREFIX_SIZE, MAX_STEPS_BACK


@cython.final
@cython.no_gc
cdef class ZoneView:
    cdef KeyCursor _cursor
    cdef bytes _header, _generation, _apex_wildcard
    cdef readonly bytes origin, apex, parameters, node
    cdef readonly double deadline
    cdef readonly int64_t version, negative_ttl
    cdef readonly bint uses_nsec
    cdef readonly Py_ssize_t at
    cdef Py_ssize_t count_at
    cdef bint _apex_is_alias, _knows_wildcard

    cdef bint is_at(self, bytes name, Py_ssize_t at) except -1
    cdef int drop_large_nodes(self) except -1
    cdef int64_t serial(self) except -1
    cdef int64_t soa_expire(self) except -1

    @cython.locals(number=int64_t, at=Py_ssize_t)
    cdef int64_t _soa_number(self, int index) except -1

    cpdef int read_apex(self) except -1

    @cython.locals(apex=bytes, at=Py_ssize_t)
    cdef int _read_apex(self) except -1

    cdef bytes _key(self, bytes name)

    @cython.locals(end=Py_ssize_t, nearest=bytes)
    cpdef int walk(self, bytes name, bint parent_side) except -1

    @cython.locals(nearest=bytes)
    cpdef bytes get(self, bytes name)

    cpdef bytes wildcard(self, bytes name, Py_ssize_t at)

    @cython.locals(key=bytes, node=bytes, owner=bytes, _=int)
    cpdef tuple nsec(self, bytes name)

    @cython.locals(key=bytes, node=bytes, has_wrapped=bint, _=int)
    cpdef tuple nsec3(self, bytes name)

    cdef bytes _at_or_before(self, bytes key)

    cdef bytes _hash(self, bytes name)

    cdef bint _in_chain(self, bytes node) except -1


@cython.locals(start=Py_ssize_t)
cpdef Py_ssize_t label_before(bytes name, Py_ssize_t at) except -1

cdef bytes _nsec3_parameters(bytes rdata)
