cimport cython

from secondaryd.worker.connection cimport Connection
from secondaryd.worker.view cimport StoreView


@cython.final
cdef class _Open:
    cdef object sock
    cdef Connection connection
    cdef double active_at
    cdef bint writing


@cython.final
cdef class TcpServer:
    cdef object _poller, _channels, _manner
    cdef StoreView _desk
    cdef dict _open, _by_source

    @cython.locals(one=_Open)
    cpdef int serve(self, object fd) except -1

    @cython.locals(received=bytes, sent=Py_ssize_t, had_replies=bint)
    cdef int _turn(self, _Open one) except -1

    cdef int _wait(self, _Open one, bint writing) except -1

    @cython.locals(one=_Open)
    cpdef int close_idle(self, double since) except -1

    cdef int _close(self, _Open one) except -1


cpdef double _active_at(_Open one)
