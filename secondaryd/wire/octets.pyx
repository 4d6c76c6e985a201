"""`octets.py` with raw pointers. Every range is checked before it is touched."""

from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_GET_SIZE
from cpython.bytes cimport PyBytes_AS_STRING, PyBytes_GET_SIZE
from libc.stdint cimport int64_t, uint64_t
from libc.string cimport memcmp, memcpy, memmove

cdef extern from "<endian.h>" nogil:
    uint64_t be64toh(uint64_t)


cdef inline char *_in_bytes(bytes data, size_t start, size_t end) noexcept:
    """Where the range begins, or NULL if it is not within the data. A negative offset counts as a huge one."""
    if data is None or start > end or end > <size_t>PyBytes_GET_SIZE(data):
        return NULL
    return PyBytes_AS_STRING(data) + start


cdef inline char *_in_buffer(bytearray buffer, size_t start, size_t end) noexcept:
    if buffer is None or start > end or end > <size_t>PyByteArray_GET_SIZE(buffer):
        return NULL
    return PyByteArray_AS_STRING(buffer) + start


cdef int _out_of_range() except -1:
    raise IndexError("bytes out of range")


cdef inline void _copy(char *to, const char *source, size_t size) noexcept:
    """As memmove. Most are too short to be worth its call."""
    if 8 <= size <= 16:
        _copy_ends(to, source, size, 8)
    elif 4 <= size < 8:
        _copy_ends(to, source, size, 4)
    elif size:
        memmove(to, source, size)


cdef inline void _copy_ends(char *to, const char *source, size_t size, size_t width) noexcept:
    cdef uint64_t first, last
    memcpy(&first, source, width)
    memcpy(&last, source + size - width, width)
    memcpy(to, &first, width)
    memcpy(to + size - width, &last, width)


cpdef bytes cut(bytes data, Py_ssize_t start, Py_ssize_t end):
    cdef char *source = _in_bytes(data, start, end)
    if not source:
        _out_of_range()
    return source[: end - start]


cpdef bytes freeze(bytearray buffer, Py_ssize_t start, Py_ssize_t end):
    cdef char *source = _in_buffer(buffer, start, end)
    if not source:
        _out_of_range()
    return source[: end - start]


cpdef Py_ssize_t paste(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1:
    cdef char *source = _in_bytes(data, start, end)
    cdef char *to = _in_buffer(buffer, at, at + end - start)
    if not (source and to):
        return _out_of_range()
    _copy(to, source, end - start)
    return at + end - start


cpdef Py_ssize_t move(bytearray buffer, Py_ssize_t at, bytearray source, Py_ssize_t start, Py_ssize_t end) except -1:
    cdef char *moved = _in_buffer(source, start, end)
    cdef char *to = _in_buffer(buffer, at, at + end - start)
    if not (moved and to):
        return _out_of_range()
    _copy(to, moved, end - start)
    return at + end - start


cpdef bint matches(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1:
    cdef char *wanted = _in_bytes(data, start, end)
    cdef char *found = _in_buffer(buffer, at, at + end - start)
    if not (wanted and found):
        return _out_of_range()
    return memcmp(found, wanted, end - start) == 0


cpdef bint same(bytes one, Py_ssize_t at, bytes other, Py_ssize_t start, Py_ssize_t end) except -1:
    cdef char *wanted = _in_bytes(other, start, end)
    cdef char *found = _in_bytes(one, at, at)
    if not (wanted and found):
        return _out_of_range()
    return end - start <= PyBytes_GET_SIZE(one) - at and memcmp(found, wanted, end - start) == 0


cpdef int64_t int64_at(bytes data, Py_ssize_t at) except? -1:
    cdef uint64_t bits
    cdef char *source = _in_bytes(data, at, <size_t>at + 8)
    if not source:
        return _out_of_range()
    memcpy(&bits, source, 8)
    return <int64_t>be64toh(bits)


cpdef double double_at(bytes data, Py_ssize_t at) except? -1:
    cdef int64_t bits = int64_at(data, at)
    cdef double number
    memmove(&number, &bits, 8)
    return number
