# Compiled for memory and not for speed: there is one for each primary of each zone, and here a number needs no object.
cimport cython
from libc.stdint cimport int64_t, uint32_t


@cython.final
@cython.no_gc
cdef class Contact:
    cdef public object remote, phase, method, first_cause, reply, serial, ahead, kept_back
    cdef public object succeeded_at, failed_at, error, logged
    cdef public double due, not_before, began_at, patient_until
    cdef public int64_t command, commands_served, transfers, failures
    cdef public uint32_t soa_expire, misses, failed_transfers
    cdef public bint notified, takes_edns
