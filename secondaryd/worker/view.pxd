cimport cython
from libc.stdint cimport int64_t

from secondaryd.answer.responder cimport Responder
from secondaryd.answer.shortcut.batches cimport Shortcut
from secondaryd.net.prefixes cimport Prefixes


cdef int COUNT_DROPPED, FOR_MAIN


@cython.final
cdef class StoreView:
    cdef readonly Responder responder
    cdef public Shortcut shortcut
    cdef Prefixes _proxies
    cdef readonly object tap
    cdef object _tap
    cdef readonly double now
    cdef object _settings, _database, _txn, _bug_reports, _strangers
    cdef int64_t[::1] _commits, _counters, _tapping
    cdef int64_t _seen
    cdef double _offset

    cpdef bint has_proxies(self) except -1
    cpdef bint is_proxy(self, bytes peer) except -1
    cpdef int catch_up(self) except -1

    @cython.locals(size=Py_ssize_t)
    cpdef Py_ssize_t respond(self, bytes packet, bytes client, bint stream, bint encrypted=*, tuple credentials=*) except -2
