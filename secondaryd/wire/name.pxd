cimport cython

from secondaryd.wire.octets cimport freeze

cpdef Py_ssize_t name_end(bytes data, Py_ssize_t at, Py_ssize_t end) except -2

@cython.locals(at=Py_ssize_t, count=int)
cpdef int label_count(bytes name) except -1

@cython.locals(at=Py_ssize_t)
cpdef list labels(bytes name)

cpdef bytes parent(bytes name)
cpdef list ancestors(bytes name)
cpdef bint is_wildcard(bytes name) except -1
cpdef int fold(int byte) noexcept

@cython.locals(at=Py_ssize_t, i=Py_ssize_t)
cpdef bint is_within(bytes name, bytes origin) except -1

@cython.locals(at=Py_ssize_t, i=Py_ssize_t, out=Py_ssize_t, stop=Py_ssize_t, length=Py_ssize_t, byte=int)
cpdef Py_ssize_t write_key(bytearray key, Py_ssize_t start, bytes name, Py_ssize_t end) except -1

cpdef bytes sort_key(bytes name)

@cython.locals(i=Py_ssize_t, end=Py_ssize_t, size=Py_ssize_t, length=Py_ssize_t, name=bytearray)
cpdef bytes from_key(bytes key, Py_ssize_t start, bytes origin)
