cimport cython
from libc.stdint cimport int64_t

from secondaryd.answer.query cimport u16
from secondaryd.wire.name cimport name_end
from secondaryd.wire.octets cimport cut, freeze
from secondaryd.wire.reader cimport Reader
from secondaryd.wire.writer cimport Writer

cdef int TSIG_FUDGE
cdef bytes _TYPE, _CLASS_AND_TTL, _NO_ERROR
cdef object compare_digest


@cython.final
cdef class SigningKey:
    cdef object _inner, _outer
    cdef readonly bytes name
    cdef bytes variables, fixed
    cdef Py_ssize_t mac_size

    cdef bytes mac(self, bytes data)


@cython.final
cdef class QuerySigner:
    cdef dict _keys
    cdef Writer _scratch
    cdef bytes _request_mac
    cdef readonly SigningKey key

    @cython.locals(key=SigningKey, name=bytes, signed_at=int64_t, i=Py_ssize_t, at=Py_ssize_t)
    @cython.locals(time_at=Py_ssize_t, mac_end=Py_ssize_t)
    cdef int verify(self, bytes packet, Py_ssize_t start, int64_t now) except -1

    @cython.locals(key=SigningKey, covered=Writer, response=bytes)
    cdef int sign(self, Writer writer, int64_t now) except -1


cdef bytes _finish_mac(Writer covered, SigningKey key, bytes timers)

@cython.locals(reader=Reader)
cdef tuple _compressed_name(bytes packet, Py_ssize_t start)
