cimport cython

from secondaryd.wire.octets cimport cut, freeze, move
from secondaryd.answer.query cimport u16
from secondaryd.worker.view cimport StoreView

cdef int FOR_MAIN, MAX_UNSENT
cdef bytearray _REPLIES


@cython.final
cdef class Connection:
    cdef readonly bytes peer, client, proxied_addresses, unanswered
    cdef public bytes unsent
    cdef readonly object session
    cdef tuple _credentials
    cdef readonly bint for_main, proxied
    cdef bint _awaits_proxy_header

    @cython.locals(data=bytes, at=Py_ssize_t, total=Py_ssize_t, end=Py_ssize_t)
    cpdef bint answer(self, StoreView view, bytes received) except -1
