from libc.stdint cimport int64_t

from secondaryd.resolver.pump cimport Channel, Pump


cdef class Watcher(Channel):
    cdef Pump _pump
    cdef object _tap
    cdef const int64_t[:] _tapping

    cpdef bint is_on(self) except -1
    cpdef flush(self)
