cimport cython

from secondaryd.resolver.serving.meter cimport Meter
from secondaryd.wire.name cimport fold, name_end
from secondaryd.wire.octets cimport freeze
from secondaryd.wire.reader cimport Reader

cdef int A, AAAA, OPT, OPTION_NSID, OPTION_KEEPALIVE, OPTION_PADDING


@cython.final
cdef class CachedResponse:
    cdef bytearray wire
    cdef tuple sources
    cdef Py_ssize_t cost, address_count
    cdef list _ttls, _offsets, _addresses
    cdef double _born, _until, _right_until

    @cython.locals(index=Py_ssize_t, at=Py_ssize_t, i=Py_ssize_t, address=bytes)
    cdef int rotate(self, int ident) except -1

    cdef bint age(self, double now) except -1


@cython.final
cdef class ResolverResponseCache:
    cdef readonly Py_ssize_t size, hits
    cdef Py_ssize_t _limit, _name_end, _room
    cdef Meter _meter
    cdef int _payload
    cdef bint _rotates
    cdef dict _responses, _built_from
    cdef bytearray _key

    @cython.locals(found=CachedResponse, i=Py_ssize_t)
    cpdef bytearray find(self, bytes packet, double now, bint datagram)

    @cython.locals(cached=CachedResponse)
    cpdef keep(self, bytes packet, bytes response, tuple sources, double now, double until)

    @cython.locals(cached=CachedResponse)
    cdef _remove(self, bytes key)

    @cython.locals(i=Py_ssize_t, end=Py_ssize_t, edns=int)
    cdef bytes _key_of(self, bytes packet)

    @cython.locals(bits=int, code=int)
    cdef int _edns(self, bytes packet, Py_ssize_t at) except -2


cdef int _u16(bytes packet, Py_ssize_t at) except -1

@cython.locals(reader=Reader, _=int)
cpdef list ttls_in(bytes response)
