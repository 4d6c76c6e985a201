cimport cython
from libc.stdint cimport uint64_t

from secondaryd.store.data.hashing cimport sum_of_entries, sum_of_rows
from secondaryd.store.data.keys cimport KeyMaker, tree_of
from secondaryd.store.data.node cimport entry
from secondaryd.wire.name cimport is_within
from secondaryd.wire.reader cimport Reader

cdef uint64_t _MASK


cpdef uint64_t of_node(bytes key, bytes node, bytes origin) except? 0
cpdef uint64_t of_rows(bytes rows, bytes origin) except? 0

@cython.locals(total=uint64_t, keys=KeyMaker, reader=Reader)
cpdef uint64_t of_chunk(bytes chunk, bytes origin) except? 0
