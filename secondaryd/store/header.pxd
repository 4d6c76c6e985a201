cimport cython
from libc.stdint cimport uint32_t, uint64_t

from secondaryd.wire.name cimport name_end


@cython.final
@cython.no_gc
cdef class Header:
    cdef readonly uint64_t generation, records, size, version, digest
    cdef readonly double deadline, confirmed_at
    cdef double _time
    cdef uint64_t _added, _removed
    cdef bytes _soa
    cdef str _source
    cdef uint32_t _soa_ttl
    cdef readonly uint32_t longest_ttl
    cdef readonly bint serial_reused, needs_transfer


@cython.locals(number=uint32_t, index=Py_ssize_t)
cdef uint32_t _number_at(bytes data, Py_ssize_t at) except? 0
