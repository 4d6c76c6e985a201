cimport cython

from secondaryd.net.batch cimport Batch
from secondaryd.net.prefixes cimport Prefixes
from secondaryd.resolver.serving.response_cache cimport ResolverResponseCache


@cython.final
cdef class HitLoop:
    cdef ResolverResponseCache _responses
    cdef object _poll
    cdef dict _batches

    @cython.locals(count=int, started=double, elapsed=double)
    cpdef int serve(self, double now, double linger, Prefixes allowed, list misses) except -1

    @cython.locals(batch=Batch, count=int, index=int, packet=bytes, response=bytearray)
    cdef int _answer(self, object fd, double now, Prefixes allowed, list misses) except -1
