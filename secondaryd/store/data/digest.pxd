cimport cython
from libc.stdint cimport uint64_t

from secondaryd.store.data.keys cimport KeyMaker, name_of, tree_of
from secondaryd.store.data.node cimport entry, next_entry, rdata_end, rdata_start, type_at
from secondaryd.wire.name cimport is_within
from secondaryd.wire.octets cimport cut, paste
from secondaryd.wire.rdata cimport first_name, names_end, names_in
from secondaryd.wire.reader cimport Reader
from secondaryd.wire.siphash cimport SipHash

cdef uint64_t _MASK, _CAPITAL
cdef Py_ssize_t _KEY_START
cdef SipHash _HASH
cdef bytearray _BUFFER


cpdef uint64_t of_node(bytes key, bytes node, bytes origin) except? 0
cpdef uint64_t of_row(bytes rows, Py_ssize_t key_at, Py_ssize_t node_at, Py_ssize_t end, bytes origin) except? 0

@cython.locals(total=uint64_t, at=Py_ssize_t, node_at=Py_ssize_t, end=Py_ssize_t)
cpdef uint64_t of_rows(bytes rows, bytes origin) except? 0

@cython.locals(total=uint64_t, keys=KeyMaker, reader=Reader)
cpdef uint64_t of_chunk(bytes chunk, bytes origin) except? 0

@cython.locals(total=uint64_t, i=Py_ssize_t, buffer=bytearray)
cdef uint64_t _sum(
    bytes key, Py_ssize_t key_at, Py_ssize_t key_end, bytes node, Py_ssize_t at, Py_ssize_t end, bytes origin
) except? 0
