cimport cython

from secondaryd.net.prefixes cimport Prefixes

cdef Py_ssize_t MAX_REMEMBERED


@cython.final
cdef class QueryAccess:
    cdef object _txn, _digest_of
    cdef dict _by_zone, _by_digest

    @cython.locals(rules=list, prefixes=Prefixes, is_known=bint)
    cpdef bint allows(self, bytes origin, bytes source, tuple credentials) except -1

    cdef list _read(self, bytes origin)
