cimport cython

from secondaryd.worker.connection cimport Connection
from secondaryd.worker.view cimport StoreView


@cython.final
cdef class _OpenConnection:
    cdef object sock
    cdef Connection connection
    cdef double active_at
    cdef bint writing


@cython.final
cdef class TcpServer:
    cdef object _poller, _channels, _settings
    cdef StoreView _view
    cdef dict _open, _by_source

    @cython.locals(one=_OpenConnection)
    cpdef int serve(self, object fd) except -1

    @cython.locals(received=bytes, sent=Py_ssize_t, had_replies=bint)
    cdef int _turn(self, _OpenConnection one) except -1

    cdef int _wait(self, _OpenConnection one, bint writing) except -1

    @cython.locals(one=_OpenConnection)
    cpdef int close_idle(self, double since) except -1

    @cython.locals(one=_OpenConnection)
    cpdef int close_withdrawn(self) except -1

    cdef int _close(self, _OpenConnection one) except -1


cpdef double _active_at(_OpenConnection one)
