cimport cython

from secondaryd.answer.query cimport u16
from secondaryd.wire.octets cimport paste
from secondaryd.wire.writer cimport Writer

cdef int A, AAAA, HEADER_SIZE


@cython.final
cdef class Rotation:
    cdef object _row_of

    @cython.locals(message=bytes, turn=int)
    cdef int apply(self, bytes origin, Writer writer, bint stream) except -1


@cython.locals(count=Py_ssize_t, index=Py_ssize_t, source=Py_ssize_t)
cdef int _rotate(bytes message, bytearray buffer, int turn) except -1

@cython.locals(at=Py_ssize_t, rtype=int, size=Py_ssize_t, _=int)
cdef list _address_starts(bytes message)

cdef Py_ssize_t _after_name(bytes message, Py_ssize_t at) except -1
