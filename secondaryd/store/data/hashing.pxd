from libc.stdint cimport uint64_t

cpdef uint64_t sum_of_entries(
    bytes key, Py_ssize_t key_at, Py_ssize_t key_end, bytes node, Py_ssize_t at, Py_ssize_t end, bytes origin
) except? 0

cpdef uint64_t sum_of_rows(bytes rows, bytes origin) except? 0
