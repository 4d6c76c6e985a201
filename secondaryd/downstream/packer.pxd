cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.reader cimport Reader
from secondaryd.wire.writer cimport Writer
from secondaryd.store.data.keys cimport name_of
from secondaryd.store.data.node cimport next_entry, owner_at, rdata_end, rdata_start, ttl_at, type_at
from secondaryd.downstream.plain_nodes cimport append_plain

cdef int HEADER_SIZE, IN, SOA, _FULL


@cython.final
cdef class Packer:
    cdef object _head
    cdef bytes _edns, _owner
    cdef Py_ssize_t _limit, _owner_at
    cdef Writer _writer
    cdef list _finished
    cdef int _count
    cdef bint _is_first

    @cython.locals(at=Py_ssize_t, node_at=Py_ssize_t)
    cpdef int add_nodes(self, bytes rows, bytes origin) except -1

    @cython.locals(at=Py_ssize_t)
    cdef int _add_node(self, bytes name, bytes node) except -1

    @cython.locals(reader=Reader)
    cpdef int add_chunk(self, bytes chunk) except -1

    cdef int _add(self, bytes owner, int rtype, int64_t ttl, bytes data, Py_ssize_t start, Py_ssize_t end) except -1
    cpdef int finish(self) except -1
