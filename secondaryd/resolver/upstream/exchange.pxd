from secondaryd.resolver.machine cimport Wait


cdef class Passage:
    cpdef end(self)


cdef class Exchange(Wait):
    cdef readonly object server, query
    cdef readonly bint tcp
    cdef readonly double began, timeout
    cdef public object reply, error
    cdef public Passage passage

    cpdef time_out(self)
    cpdef close(self)


cdef class Carrier:
    cpdef send(self, Exchange exchange)
