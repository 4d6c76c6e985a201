cimport cython

from secondaryd.daemon.desk cimport Desk

cdef int FOR_MAIN


@cython.final
cdef class Datagrams:
    cdef object _fd, _batch, _channels
    cdef Desk _desk

    @cython.locals(count=int, index=int, packet=bytes, client=bytes)
    cpdef int serve(self) except -1
