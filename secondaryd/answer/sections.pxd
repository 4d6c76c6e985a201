cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.writer cimport Writer
from secondaryd.store.data.node cimport covers_at, find, lowest_ttl, next_entry, rdata_end, rdata_start, ttl_at

cdef int IN, NSEC, NSEC3, RRSIG, HEADER_SIZE
cdef int64_t _ANY_TTL


@cython.final
cdef class Sections:
    cdef Writer writer
    cdef bytes qname
    cdef Py_ssize_t limit
    cdef int64_t denial_ttl
    cdef int count
    cdef bint dnssec, full, omitted

    cdef int begin(self, bytes qname, Py_ssize_t limit, bint dnssec) except -1
    cdef int compress_against(self, Py_ssize_t at) except -1
    cdef int take_count(self) except -1

    @cython.locals(ttl=int64_t, entry=Py_ssize_t, with_signatures=bint)
    cdef int rrset(self, bytes name, Py_ssize_t at, bytes node, int rtype, bint denies) except -1

    @cython.locals(ttl=int64_t, entry=Py_ssize_t)
    cdef int signatures(self, bytes name, Py_ssize_t at, bytes node, int covered, int64_t most) except -1

    cdef int optional(self, bytes name, bytes node, int rtype) except -1
    cdef int record(
        self, bytes name, Py_ssize_t at, int rtype, int64_t ttl, bytes data, Py_ssize_t start, Py_ssize_t end
    ) except -1
