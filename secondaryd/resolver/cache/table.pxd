cimport cython

from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.wire.name cimport ancestors, sort_key

cdef long PROOF


@cython.final
cdef class EntryTable:
    cdef public long limit, size, evictions
    cdef object _on_drop, _entries, _find, _sorted
    cdef set _unsorted
    cdef dict _sweeps

    @cython.locals(entry=Entry)
    cpdef Entry get(self, bytes name, long slot)

    cpdef put(self, Entry entry, bint cold=*)

    @cython.locals(entry=Entry)
    cpdef discard(self, bytes name, long slot)

    cpdef remove(self, Entry entry)
    cpdef list at(self, bytes name)
    cpdef bint tidy(self) except -1
    cdef _order(self)
    cdef bint _advance(self, bytes name, sweep) except -1
    cdef _apply(self, sweep, Entry entry)

    @cython.locals(entry=Entry)
    cdef _evict(self, long target)


cdef bytes _position(bytes name, long slot)
