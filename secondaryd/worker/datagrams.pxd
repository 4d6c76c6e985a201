cimport cython

from secondaryd.worker.view cimport StoreView
from secondaryd.net.batch cimport Batch

cdef int DECLINED, FOR_MAIN


@cython.final
cdef class UdpServer:
    cdef object _channels
    cdef dict _addresses
    cdef Batch _batch
    cdef StoreView _view

    @cython.locals(count=int, index=int, packet=bytes, client=bytes, size=Py_ssize_t)
    cpdef int serve(self) except -1

    cdef Py_ssize_t _try_shortcut(self, int index) except -9
    cdef Py_ssize_t _respond(self, int index, bytes packet, bytes client) except -2
    cdef bint _pass_on(self, int index, bytes packet, bytes client) except -1
    cdef bytes _proxied(self, int index)
    cdef int _label(self, int index, bytes client) except -1
