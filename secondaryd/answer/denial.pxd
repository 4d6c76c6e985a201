cimport cython

from secondaryd.wire.octets cimport cut
from secondaryd.answer.sections cimport Sections
from secondaryd.answer.zone_view cimport ZoneView, label_before

cdef int NSEC, NSEC3, MAX_REMEMBERED, _MAX_REMEMBERED_NODE


@cython.final
cdef class Proofs:
    cdef dict _chosen, _remembered
    cdef ZoneView _zone

    cdef int no_name(self, ZoneView zone, bytes name, Py_ssize_t at) except -1
    cdef int no_type(self, ZoneView zone, bytes name) except -1
    cdef int expansion(self, ZoneView zone, bytes name, Py_ssize_t at) except -1
    cdef Py_ssize_t _provable_encloser(self, ZoneView zone, bytes name, Py_ssize_t at) except -1

    @cython.locals(found=tuple)
    cdef tuple _recurring(self, ZoneView zone, bytes name)

    cdef int _add(self, tuple found) except -1
    cdef int _add_hashed(self, tuple found) except -1
    cdef int write(self, ZoneView zone, Sections sections) except -1
    cdef int clear(self) except -1
