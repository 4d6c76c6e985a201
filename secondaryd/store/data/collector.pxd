cimport cython
from libc.stdint cimport int64_t, uint64_t

from secondaryd.wire.octets cimport freeze
from secondaryd.store.data.digest cimport of_node
from secondaryd.store.data.keys cimport KeyMaker, name_of, tree_of
from secondaryd.store.data.node cimport count, without_repeats, write_entry

cdef Py_ssize_t MAX_NODE
cdef uint64_t _MASK


@cython.final
cdef class Collector:
    cdef readonly Py_ssize_t pending
    cdef readonly int64_t longest_ttl
    cdef KeyMaker _keys
    cdef list _runs
    cdef bint _in_order
    cdef bytes _last_key, _owner
    cdef int _tree
    cdef bytearray _buffer
    cdef Py_ssize_t _size

    cpdef int add(self, bytes owner, int rtype, int64_t ttl, bytes rdata) except -1
    cpdef add_all(self, list records)
    cdef int _close_run(self) except -1
    cpdef list take(self)


@cython.locals(start=Py_ssize_t, end=Py_ssize_t)
cpdef list in_key_order(list runs)

cpdef int check_size(bytes key, bytes node, bytes origin) except -1

@cython.locals(records=Py_ssize_t, size=Py_ssize_t, digest=uint64_t, key=bytes, node=bytes)
cpdef tuple tally_of(list nodes, bytes origin)

@cython.locals(
    done=Py_ssize_t, records=Py_ssize_t, size=Py_ssize_t, digest=uint64_t, key=bytes, node=bytes, last=bytes, stored=bytes
)
cpdef tuple merge_into(object cursor, list nodes, bytes origin, Py_ssize_t budget)
