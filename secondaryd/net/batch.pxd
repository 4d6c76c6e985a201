cdef class Batch:
    cdef object _socket, _largest
    cdef list _received

    cpdef int receive(self) except -1
    cpdef bytes packet(self, int index)
    cpdef bytes source(self, int index)
    cpdef listener(self, int index)
    cpdef reply(self, int index, data, Py_ssize_t size)
    cpdef flush(self)
