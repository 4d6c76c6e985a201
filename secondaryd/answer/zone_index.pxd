cimport cython

from secondaryd.answer.zone_view cimport ZoneView
from secondaryd.store.lmdb.cursor cimport KeyCursor
from secondaryd.wire.name cimport label_count
from secondaryd.wire.octets cimport cut

cdef Py_ssize_t OPEN_ZONES


@cython.final
cdef class ZoneIndex:
    cdef KeyCursor _headers, _nodes
    cdef bytes _depths, origin
    cdef list _views
    cdef ZoneView _last
    cdef bint is_ours

    @cython.locals(depth=Py_ssize_t, slot=Py_ssize_t, zone=ZoneView, stored=bytes)
    cdef ZoneView find(self, bytes name, Py_ssize_t at)

    cdef ZoneView _turn_to(self, ZoneView zone)


@cython.locals(mixed=Py_ssize_t, i=Py_ssize_t)
cdef Py_ssize_t _slot(bytes name, Py_ssize_t at) except -1
