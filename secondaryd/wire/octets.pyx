"""`octets.py` with raw pointers. Every range is checked before it is touched."""

from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memmove

cdef extern from "<endian.h>" nogil:
    uint64_t be64toh(uint64_t)


cdef inline int _check(Py_ssize_t start, Py_ssize_t end, Py_ssize_t size) except -1:
    if not 0 <= start <= end <= size:
        raise IndexError("bytes out of range")
    return 0


cpdef bytes cut(bytes data, Py_ssize_t start, Py_ssize_t end):
    _check(start, end, len(data))
    return (<char *>data)[start:end]


cpdef bytes freeze(bytearray buffer, Py_ssize_t start, Py_ssize_t end):
    _check(start, end, len(buffer))
    return (<char *>buffer)[start:end]


cpdef Py_ssize_t paste(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1:
    _check(start, end, len(data))
    _check(at, at + end - start, len(buffer))
    memmove(<char *>buffer + at, <char *>data + start, end - start)
    return at + end - start


cpdef Py_ssize_t move(bytearray buffer, Py_ssize_t at, bytearray source, Py_ssize_t start, Py_ssize_t end) except -1:
    _check(start, end, len(source))
    _check(at, at + end - start, len(buffer))
    memmove(<char *>buffer + at, <char *>source + start, end - start)
    return at + end - start


cpdef bint matches(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1:
    _check(start, end, len(data))
    _check(at, at + end - start, len(buffer))
    return memcmp(<char *>buffer + at, <char *>data + start, end - start) == 0


cpdef bint same(bytes one, Py_ssize_t at, bytes other, Py_ssize_t start, Py_ssize_t end) except -1:
    _check(0, at, len(one))
    _check(start, end, len(other))
    return end - start <= len(one) - at and memcmp(<char *>one + at, <char *>other + start, end - start) == 0


cpdef int64_t int64_at(bytes data, Py_ssize_t at) except? -1:
    cdef uint64_t bits
    _check(at, at + 8, len(data))
    memmove(&bits, <char *>data + at, 8)
    return <int64_t>be64toh(bits)


cpdef double double_at(bytes data, Py_ssize_t at) except? -1:
    cdef int64_t bits = int64_at(data, at)
    cdef double number
    memmove(&number, &bits, 8)
    return number
