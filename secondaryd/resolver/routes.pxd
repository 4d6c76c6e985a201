cimport cython

from secondaryd.wire.name cimport parent

cdef long DS


@cython.final
cdef class ZoneRoute:
    cdef public bytes zone
    cdef public object kind
    cdef public list referral
    cdef public tuple servers, hints
    cdef public bint forwards, primed, local, public

    cpdef bint is_same(self, ZoneRoute other) except -1
    cpdef list path(self, bytes name)


@cython.final
cdef class RouteTable:
    cdef public dict _routes
    cdef public object zones

    @cython.locals(above=bytes)
    cpdef ZoneRoute find(self, bytes name, long rtype=*)

    cpdef list rerouted(self, RouteTable old)


cpdef bytes holder(bytes name, long rtype)
cpdef bint _is_loopback(server) except -1
