cimport cython

from secondaryd.wire.octets cimport freeze
from secondaryd.wire.name cimport from_key, write_key

cdef int NSEC3, RRSIG

cpdef int tree_of(int rtype, bytes rdata) except -1
cpdef bytes name_of(bytes key, bytes origin)


@cython.final
cdef class KeyMaker:
    cdef bytearray _buffer
    cdef Py_ssize_t _start, _origin_size

    cpdef bytes key(self, int tree, bytes name)
