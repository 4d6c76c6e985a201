cimport cython

from secondaryd.answer.responder cimport Responder
from secondaryd.net.batch cimport Batch


@cython.final
cdef class Shortcut:
    cdef Responder responder
    cdef object finder, prover, batch
    cdef int prepared, answered, resting

    cpdef int prepare(self, Batch batch) except -1
    cpdef int forget_view(self) except -1
    cpdef Py_ssize_t respond(self, int index) except -9
