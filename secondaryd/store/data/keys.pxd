cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport freeze, paste
from secondaryd.wire.name cimport from_key, write_key

cdef int NSEC3, RRSIG
cdef bytes _BASE32
cdef bytearray _SCRATCH

cpdef int tree_of(int rtype, bytes rdata) except -1
cpdef bytes name_of(bytes key, bytes origin)
cpdef bytes node_key(bytes generation, bytes name, Py_ssize_t origin_size)

@cython.locals(at=Py_ssize_t, start=Py_ssize_t, end=Py_ssize_t)
cpdef bytes node_name(bytes key, bytes origin)

@cython.locals(bits=int64_t, group=int, i=int, at=Py_ssize_t)
cpdef bytes hash_key(bytes generation, bytes digest)


@cython.final
cdef class KeyMaker:
    cdef bytearray _buffer
    cdef Py_ssize_t _start, _origin_size

    cpdef bytes key(self, int tree, bytes name)
