from libc.stdint cimport uint8_t

from secondaryd.net.batch cimport Batch

cdef enum:
    BATCH = 64
    MAX_DATAGRAM = 4096

cdef struct Datagram:
    const uint8_t *data
    size_t size
    const uint8_t *source  # The sender's address, without any interface
    size_t source_size


cdef class RawBatch(Batch):
    cdef Datagram datagrams[BATCH]
    cdef int received

    cdef Datagram *datagram(self, int index) except NULL
    cdef int queue(self, int index, const uint8_t *reply, size_t size) except -1
