cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.name cimport is_within
from secondaryd.wire.rdata cimport canonical, is_meta
from secondaryd.wire.reader cimport Reader
from secondaryd.store.collector cimport Collector

cdef int IN, SOA, OPENING, SECOND, WHOLE, REMOVING, ADDING, CLOSED, NOTHING_NEW


@cython.final
cdef class TransferReader:
    cdef object _request, _ours, _newer_than, _tsig, _reached
    cdef bytes _origin, _inside
    cdef Collector _collector
    cdef int _state
    cdef readonly list edits
    cdef readonly object soa, serial, offered
    cdef readonly bint incremental
    cdef readonly int64_t records, dropped, size

    @cython.locals(reader=Reader, count=int, _=int)
    cdef int _read(self, bytes wire) except -1

    @cython.locals(in_zone=bint)
    cdef int _take(self, Reader reader) except -1
