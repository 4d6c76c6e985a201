cimport cython

from secondaryd.worker.view cimport StoreView
from secondaryd.net.batch cimport Batch

cdef int FOR_MAIN


@cython.final
cdef class UdpServer:
    cdef object _fd, _local, _channels
    cdef Batch _batch
    cdef StoreView _view

    @cython.locals(count=int, index=int, packet=bytes, client=bytes)
    cpdef int serve(self) except -1
