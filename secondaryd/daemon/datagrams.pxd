cimport cython

from secondaryd.daemon.desk cimport Desk
from secondaryd.net.batch cimport Batch

cdef int FOR_MAIN


@cython.final
cdef class Datagrams:
    cdef object _fd, _channels
    cdef Batch _batch
    cdef Desk _desk

    @cython.locals(count=int, index=int, packet=bytes, client=bytes)
    cpdef int serve(self) except -1
