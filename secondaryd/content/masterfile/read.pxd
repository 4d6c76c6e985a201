cimport cython

from secondaryd.wire.name cimport is_within

cdef frozenset _NOT_OTHER_DATA
cdef int CNAME, DNAME, SOA

@cython.locals(aliases=dict, apex=bytes, owner=bytes, inside=bint, noted=bint, size=Py_ssize_t, rtype=int, key=object)
cdef set _check_records(zone, list records, list lines)

@cython.locals(at=Py_ssize_t)
cdef bint _has_capitals(bytes name) except -1
