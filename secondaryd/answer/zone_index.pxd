cimport cython

from secondaryd.wire.octets cimport cut
from secondaryd.answer.zone_view cimport ZoneView
from secondaryd.wire.name cimport label_count
from secondaryd.answer.node_cursor cimport NodeCursor

cdef Py_ssize_t MAX_REMEMBERED_BYTES, _VIEW_BYTES


@cython.final
cdef class ZoneIndex:
    cdef object _header_of
    cdef NodeCursor _cursor
    cdef bytes _depths, origin
    cdef dict _views
    cdef bint is_ours

    @cython.locals(depth=Py_ssize_t, zone=ZoneView, stored=bytes)
    cdef ZoneView find(self, bytes name, Py_ssize_t at)

    @cython.locals(zone=ZoneView)
    cdef ZoneView _open(self, bytes origin, bytes stored)
