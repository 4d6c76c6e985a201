# Compiled for memory and not for speed: there is one for each primary of each zone, and here a number needs no object.
cimport cython
from libc.stdint cimport int64_t, uint32_t


@cython.final
@cython.no_gc
cdef class PrimaryState:
    cdef public object inability, told
    cdef public object remote, serial, digest, left_behind, ahead, kept_back, succeeded_at, failed_at, fault, logged
    cdef readonly object step
    cdef public double due, not_before
    cdef public int64_t commands_served, transfers, failures
    cdef public uint32_t misses, failed_transfers
    cdef public bint notified
