from libc.stdint cimport int64_t

cpdef bytes cut(bytes data, Py_ssize_t start, Py_ssize_t end)
cpdef bytes freeze(bytearray buffer, Py_ssize_t start, Py_ssize_t end)
cpdef Py_ssize_t paste(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1
cpdef Py_ssize_t move(bytearray buffer, Py_ssize_t at, bytearray source, Py_ssize_t start, Py_ssize_t end) except -1
cpdef bint matches(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1
cpdef bint same(bytes one, Py_ssize_t at, bytes other, Py_ssize_t start, Py_ssize_t end) except -1
cpdef int64_t int64_at(bytes data, Py_ssize_t at) except? -1
cpdef double double_at(bytes data, Py_ssize_t at) except? -1
