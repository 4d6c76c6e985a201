cimport cython
from libc.stdint cimport int64_t

from secondaryd.answer.query cimport u16
from secondaryd.answer.sections cimport Sections
from secondaryd.wire.octets cimport cut, freeze
from secondaryd.wire.writer cimport Writer

cdef int HEADER_SIZE, _LONGEST, _OVERHEAD, _MARKS, _FEW_MARKS


@cython.final
@cython.no_gc
cdef class Template:
    cdef int64_t version
    cdef Py_ssize_t start, encloser
    cdef bytes records, pointers
    cdef int authorities, additionals
    cdef tuple proven


@cython.final
cdef class Templates:
    cdef Sections _sections
    cdef Py_ssize_t _max_bytes, _used
    cdef list _tables
    cdef dict _table
    cdef unsigned short[::1] _marks
    cdef bytes _name

    @cython.locals(template=Template, writer=Writer, records=bytes, pointers=bytes, index=Py_ssize_t, offset=Py_ssize_t)
    cdef Template write(self, int64_t version, bint is_referral, Py_ssize_t at)

    @cython.locals(template=Template, start=Py_ssize_t, size=Py_ssize_t)
    cdef Template make(self, int64_t version)

    @cython.locals(mixed=int64_t, marks=Py_ssize_t, slot=Py_ssize_t, mark=int)
    cdef bint _has_come_before(self) except -1
