cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport cut, freeze
from secondaryd.store.keys cimport KeyMaker, name_of
from secondaryd.store.node cimport find, next_entry, rdata_end, rdata_start, ttl_at

cdef bytes _BASE32
cdef bytearray _LABEL
cdef object sha1
cdef int ALIAS, CUT, FOUND, MISSING, DNAME, NS, NSEC, NSEC3, NSEC3PARAM, SOA, HASHES, NAMES, PREFIX_SIZE, MAX_STEPS_BACK


@cython.final
cdef class ZoneView:
    cdef object _seek, _key, _value, _cursor
    cdef KeyMaker _keys
    cdef readonly bytes origin, apex, parameters, node
    cdef readonly double deadline
    cdef readonly int64_t serial, soa_expire, negative_ttl
    cdef readonly bint uses_nsec
    cdef readonly Py_ssize_t at
    cdef bint _apex_is_alias
    cdef bytes apex_wildcard

    @cython.locals(end=Py_ssize_t, nearest=bytes)
    cpdef int walk(self, bytes name, bint parent_side) except -1

    @cython.locals(nearest=bytes)
    cpdef bytes get(self, bytes name)

    cpdef bytes wildcard(self, bytes name, Py_ssize_t at)

    @cython.locals(key=bytes, node=bytes, _=int)
    cpdef tuple nsec(self, bytes name)

    @cython.locals(key=bytes, node=bytes, _=int)
    cpdef tuple nsec3(self, bytes name)

    cdef bint _at_or_before(self, bytes key) except -1

    @cython.locals(digest=bytes, label=bytearray, bits=int64_t, group=int, i=int, _=int)
    cdef bytes _hashed(self, bytes name)

    cdef bint _in_chain(self, bytes node) except -1


@cython.locals(start=Py_ssize_t)
cpdef Py_ssize_t label_before(bytes name, Py_ssize_t at) except -1

cdef bint _shares(bytes key, bytes other, Py_ssize_t count) except -1
cdef bytes _nsec3_parameters(bytes apex)
