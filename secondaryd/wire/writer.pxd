cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport freeze, matches, paste
from secondaryd.wire.rdata cimport first_name, is_compressible, names_end

cdef Py_ssize_t _SLOTS, _PROBES, _POINTER_RANGE


@cython.final
cdef class Writer:
    cdef readonly bytearray buffer
    cdef public Py_ssize_t size
    cdef int64_t[::1] _slots, _starts
    cdef int64_t _epoch
    cdef unsigned char[::1] _bytes
    cdef unsigned short[::1] _pointers
    cdef Py_ssize_t _noted

    cpdef int rewind(self, Py_ssize_t size) except -1
    cpdef bytes to_bytes(self)
    cpdef int u8(self, int value) except -1
    cpdef int u16(self, int value) except -1
    cpdef int u32(self, int64_t value) except -1
    cpdef int set_u16(self, Py_ssize_t at, int value) except -1

    cpdef int pointer(self, int target) except -1

    @cython.locals(i=Py_ssize_t)
    cpdef bytes pointers(self)

    cpdef int put(self, bytes data, Py_ssize_t start, Py_ssize_t end) except -1

    @cython.locals(count=Py_ssize_t, end=Py_ssize_t, suffix=Py_ssize_t, known=Py_ssize_t, at=Py_ssize_t)
    cpdef Py_ssize_t name(self, bytes data, Py_ssize_t start) except -1

    @cython.locals(length=Py_ssize_t, mixed=int64_t)
    cdef Py_ssize_t _slot(self, bytes data, Py_ssize_t at, Py_ssize_t suffix) except -1

    @cython.locals(_=int)
    cdef Py_ssize_t _free_slot(self, Py_ssize_t slot) except -1

    @cython.locals(first=int)
    cdef Py_ssize_t _name_at(self, Py_ssize_t at) except -1

    @cython.locals(found=Py_ssize_t, after=Py_ssize_t, probe=Py_ssize_t, entry=int64_t)
    cdef Py_ssize_t _find(self, bytes data, Py_ssize_t at, Py_ssize_t suffix) except -1

    cpdef int body(self, int rtype, int rclass, int64_t ttl, bytes data, Py_ssize_t start, Py_ssize_t end) except -1
    cpdef int record(self, bytes owner, int rtype, int64_t ttl, bytes rdata, int rclass) except -1
