cimport cython

from secondaryd.wire.octets cimport cut
from secondaryd.answer.zone_view cimport ZoneView
from secondaryd.wire.name cimport label_count


@cython.final
cdef class ZoneIndex:
    cdef object _zones, _cursor
    cdef bytes _depths
    cdef dict _views
    cdef Py_ssize_t _bytes_held
    cdef bint is_ours

    @cython.locals(depth=Py_ssize_t, zone=ZoneView)
    cdef ZoneView find(self, bytes name, Py_ssize_t at)

    @cython.locals(zone=ZoneView)
    cdef ZoneView _open(self, bytes origin, bytes stored)
