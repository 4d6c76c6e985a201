cimport cython

from secondaryd.wire.octets cimport cut
from secondaryd.answer.sections cimport Sections
from secondaryd.answer.zone_view cimport ZoneView, label_before

cdef int NSEC, NSEC3


@cython.final
cdef class Proofs:
    cdef list _unwritten
    cdef tuple proven
    cdef Py_ssize_t encloser

    cdef int no_wildcard(self, ZoneView zone, bytes name, Py_ssize_t at) except -1
    cdef int no_name(self, ZoneView zone, bytes name, Py_ssize_t at) except -1
    cdef int no_type(self, ZoneView zone, bytes name) except -1
    cdef Py_ssize_t _provable_encloser(self, ZoneView zone, bytes name, Py_ssize_t at) except -1
    cdef int _add(self, tuple found) except -1
    cdef int _add_hashed(self, tuple found) except -1
    cdef int _choose(self, bytes owner, bytes node) except -1

    @cython.locals(first=Py_ssize_t, index=Py_ssize_t)
    cdef int write(self, ZoneView zone, Sections sections) except -1

    cdef int clear(self) except -1
