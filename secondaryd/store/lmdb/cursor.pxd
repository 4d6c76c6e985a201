cdef class KeyCursor:
    cdef object _cursor

    cpdef bytes get(self, bytes key)
    cpdef bytes at_or_after(self, bytes key)
    cpdef bytes at_or_before(self, bytes key)
    cpdef bytes value(self)
    cpdef tuple rows(self, bytes start, bytes prefix, Py_ssize_t size)
