cpdef bytes cut(bytes data, Py_ssize_t start, Py_ssize_t end)
cpdef bytes freeze(bytearray buffer, Py_ssize_t start, Py_ssize_t end)
cpdef Py_ssize_t paste(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1
cpdef Py_ssize_t move(bytearray buffer, Py_ssize_t at, bytearray source, Py_ssize_t start, Py_ssize_t end) except -1
cpdef bint matches(bytearray buffer, Py_ssize_t at, bytes data, Py_ssize_t start, Py_ssize_t end) except -1
