cimport cython
from libc.stdint cimport int64_t, uint64_t

from secondaryd.store.data.collector cimport Collector, check_size
from secondaryd.store.data.compare cimport Merge
from secondaryd.store.data.digest cimport of_node
from secondaryd.store.data.keys cimport name_of
from secondaryd.store.data.node cimport count, entries, find_record, identity, next_entry, owner_at, rdata_at, ttl_at, type_at
from secondaryd.store.lmdb.cursor cimport KeyCursor
from secondaryd.wire.octets cimport cut, freeze, paste

cdef Py_ssize_t _BYTES_AT_ONCE, _LONGEST_SCAN, _RUN_BYTES
cdef int64_t _NEW_SOA
cdef uint64_t _MASK
cdef bytearray _SCRATCH


@cython.final
cdef class Patch:
    cdef readonly int64_t longest_ttl
    cdef bytes _origin
    cdef Collector _collector
    cdef list _runs
    cdef Py_ssize_t _size
    cdef int64_t _turn

    cpdef add(self, list edits)
    cdef int add_one(self, bint adds, bytes owner, int rtype, int64_t ttl, bytes rdata) except -1


cdef bint _merge_quickly(Merge merge) except -1

@cython.locals(size=Py_ssize_t, key=bytes, log=bytes, node=bytes)
cdef list _next_with_nodes(KeyCursor cursor, object logs)

@cython.locals(at=Py_ssize_t)
cdef bytes _edited_quickly(bytes node, bytes log)

@cython.locals(records=Py_ssize_t, size=Py_ssize_t, gained=uint64_t, lost=uint64_t, key=bytes, before=bytes, after=bytes)
cpdef tuple tally_of(list changes, bytes origin)
