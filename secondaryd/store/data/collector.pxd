cimport cython
from libc.stdint cimport int64_t, uint64_t

from secondaryd.wire.name cimport name_end
from secondaryd.wire.octets cimport cut, freeze, move, paste, same
from secondaryd.store.data.digest cimport of_node, of_rows
from secondaryd.store.data.keys cimport KeyMaker, name_of, tree_of
from secondaryd.store.data.node cimport count, spelling, type_at, without_repeats, write_entry

cdef Py_ssize_t MAX_NODE, _ROW_HEAD, _ENTRY_HEAD
cdef int NSEC3, RRSIG
cdef uint64_t _MASK


@cython.final
cdef class Collector:
    cdef readonly Py_ssize_t pending
    cdef readonly int64_t longest_ttl
    cdef KeyMaker _keys
    cdef bytearray _buffer
    cdef bint _in_order
    cdef bytes _owner, _spelled, _key
    cdef int _tree
    cdef Py_ssize_t _row_at

    cpdef int add(self, bytes owner, int rtype, int64_t ttl, bytes rdata) except -1
    cpdef int add_edit(self, int64_t turn, bytes owner, int rtype, int64_t ttl, bytes rdata) except -1

    @cython.locals(at=Py_ssize_t, start=Py_ssize_t, ttl=int64_t, owner=bytes)
    cpdef int add_wire(self, bytes records) except -1

    cdef int _add(
        self, bytes owner, int tree, int rtype, int64_t ttl, bytes data, Py_ssize_t start, Py_ssize_t end
    ) except -1
    cdef inline int _reserve(self, Py_ssize_t size) except -1
    cdef int _open_row(self, bytes owner, int tree) except -1

    @cython.locals(at=Py_ssize_t, node_size=Py_ssize_t, i=Py_ssize_t)
    cdef int _write_row_head(self) except -1

    cpdef bytes take(self)
    cdef bytes _take_until(self, Py_ssize_t end)


cpdef int check_size(bytes key, bytes node, bytes origin) except -1

@cython.locals(has_repeats=bint, key=bytes, found=bytes)
cpdef tuple tidied(bytes rows, bytes origin)

@cython.locals(
    done=Py_ssize_t, records=Py_ssize_t, size=Py_ssize_t, digest=uint64_t, key=bytes, node=bytes, last=bytes, stored=bytes
)
cpdef tuple merge_into(object cursor, bytes rows, bytes origin, Py_ssize_t budget)
