cimport cython

from secondaryd.net.batch cimport Batch
from secondaryd.net.prefixes cimport Prefixes
from secondaryd.resolver.serving.response_cache cimport FinishedCache


@cython.final
cdef class Hits:
    cdef public Prefixes allowed
    cdef public list misses
    cdef FinishedCache _finished
    cdef object _poll
    cdef dict _batches

    @cython.locals(count=int, started=double, elapsed=double)
    cpdef int serve(self, double now, double linger) except -1

    @cython.locals(batch=Batch, count=int, index=int, packet=bytes, response=bytearray)
    cdef int _answer(self, object fd, double now) except -1
