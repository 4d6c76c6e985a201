cimport cython
from libc.stdint cimport int64_t, uint64_t

from secondaryd.store.data.collector cimport check_size
from secondaryd.store.data.digest cimport of_node
from secondaryd.store.data.keys cimport KeyMaker, tree_of
from secondaryd.store.data.node cimport count, entries, entry, find_record, identity, next_entry, records
from secondaryd.store.lmdb.cursor cimport KeyCursor
from secondaryd.wire.octets cimport freeze, paste
from secondaryd.wire.rdata cimport canonical

cdef Py_ssize_t _OVERHEAD, _LONGEST_SCAN
cdef uint64_t _MASK
cdef bytearray _SCRATCH


@cython.final
cdef class _Run:
    cdef Py_ssize_t memory, _size
    cdef bytearray _log
    cdef set _indexed

    @cython.locals(length=Py_ssize_t)
    cdef int append(self, bytes key, int rtype, bytes rdata) except -1

    @cython.locals(at=Py_ssize_t, end=Py_ssize_t)
    cdef bint ends_in_a_repeat(self) except -1


@cython.final
cdef class Patch:
    cdef readonly int64_t longest_ttl
    cdef bytes _origin
    cdef KeyMaker _keys
    cdef dict _before, _after, _long_nodes
    cdef bint _is_adding
    cdef _Run _run
    cdef Py_ssize_t _size, _memory, _read_records, _read_size
    cdef uint64_t _read_digest

    cpdef apply(self, KeyCursor cursor, list edits)

    @cython.locals(added=bytes)
    cdef int _edit(self, KeyCursor cursor, bint adds, bytes owner, int rtype, int64_t ttl, bytes rdata) except -1

    @cython.locals(node=bytes)
    cdef bytes _open(self, KeyCursor cursor, bytes key)

    @cython.locals(edited=bytes)
    cdef bint _replace(self, bytes key, bytes node, int rtype, bytes rdata, bytes added) except -1

    cdef bint _replace_in_long(self, bytes key, bytes node, bytes wanted, bytes added) except -1

    cdef bytes _node(self, bytes key)

    cpdef list nodes(self)
