cimport cython
from libc.stdint cimport int64_t

from secondaryd.answer.cookies cimport Cookies
from secondaryd.answer.query cimport Query
from secondaryd.answer.zone_view cimport ZoneView
from secondaryd.wire.name cimport label_count
from secondaryd.wire.writer cimport Writer

cdef int _ERROR_SIZE
cdef int OPT, OPTION_EDE, OPTION_EXPIRE, OPTION_KEEPALIVE, OPTION_NSID, OPTION_PADDING, OPTION_ZONEVERSION
cdef int DO, PADDING_BLOCK


@cython.final
cdef class OptWriter:
    cdef Query _query
    cdef int _payload, _keepalive, error
    cdef bytes _nsid
    cdef Cookies cookies
    cdef ZoneView zone
    cdef double now
    cdef int64_t wall
    cdef bint _gives_nsid

    @cython.locals(size=Py_ssize_t)
    cdef Py_ssize_t reserve(self, Py_ssize_t available) except -1

    @cython.locals(padding=Py_ssize_t)
    cdef int write(self, Writer writer, bytes packet, bytes source, int rcode, bint stream, Py_ssize_t pad_to) except -1

    cdef int _describe_zone(self, Writer writer, ZoneView zone) except -1
