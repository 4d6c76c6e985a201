cimport cython

from secondaryd.worker.connection cimport Connection
from secondaryd.worker.view cimport StoreView


@cython.final
cdef class _OpenConnection:
    cdef object sock, address, poller
    cdef Connection connection
    cdef double active_at
    cdef bint writing


@cython.final
cdef class TcpServer:
    cdef object _poller, _handshakes, _tls, _channels, _settings
    cdef readonly object relays
    cdef StoreView _view
    cdef dict _open, _by_source

    @cython.locals(one=_OpenConnection)
    cpdef int serve(self, object fd) except -1

    @cython.locals(received=bytes, sent=Py_ssize_t, had_replies=bint, has_more=bint)
    cdef int _turn(self, _OpenConnection one) except -1

    cdef int _wait(self, _OpenConnection one, bint writing) except -1

    @cython.locals(one=_OpenConnection)
    cpdef int close_idle(self, double since) except -1

    @cython.locals(one=_OpenConnection)
    cpdef int close_expired(self, double wall) except -1

    @cython.locals(one=_OpenConnection)
    cpdef int close_withdrawn(self, object settings) except -1

    cdef int _explain_failed_handshake(self, _OpenConnection one) except -1
    cdef int _hand_over(self, _OpenConnection one) except -1
    cdef int _forget(self, _OpenConnection one) except -1

    @cython.locals(one=_OpenConnection)
    cpdef int close_all(self) except -1

    cdef int _close(self, _OpenConnection one) except -1


cpdef double _active_at(_OpenConnection one)
