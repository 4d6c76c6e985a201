cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.name cimport is_within
from secondaryd.wire.rdata cimport canonical, is_meta
from secondaryd.wire.reader cimport Reader
from secondaryd.store.data.collector cimport Collector
from secondaryd.store.data.patch cimport Patch

cdef int AA, IN, OPCODE_MASK, OPT, OPTION_EXPIRE, OPTION_FLEET, QR, SOA, TC, TSIG, OPENING, SECOND, WHOLE, REMOVING, ADDING, CLOSED, NOTHING_NEW


@cython.final
cdef class TransferReader:
    cdef object _ours, _newer_than, _tsig, _reached
    cdef bytes _origin, _inside
    cdef Collector _collector
    cdef int _ident, _state
    cdef public Patch patch
    cdef readonly list edits, step_starts
    cdef readonly object soa, serial, offered, fleet
    cdef readonly bint incremental
    cdef readonly int64_t records, dropped, size

    @cython.locals(reader=Reader, ident=int, flags=int, questions=int, answers=int, others=int, _=int)
    cdef int _read(self, bytes wire) except -1

    cdef int _check_head(self, Reader reader, int ident, int flags, int questions) except -1

    @cython.locals(index=int, start=Py_ssize_t)
    cdef int _read_tail(self, Reader reader, int count) except -1

    @cython.locals(code=int, length=int)
    cdef int _read_options(self, Reader options) except -1

    @cython.locals(in_zone=bint)
    cdef int _take(self, Reader reader) except -1
