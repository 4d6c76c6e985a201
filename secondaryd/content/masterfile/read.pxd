cimport cython

from secondaryd.wire.name cimport is_within, name_end
from secondaryd.wire.octets cimport cut, same

cdef int CNAME, DNAME, NSEC, NSEC3, RRSIG, SOA

@cython.locals(aliases=dict, apex=bytes, owner=bytes, inside=bint, noted=bint, size=Py_ssize_t, rtype=int, key=long)
@cython.locals(index=Py_ssize_t, start=Py_ssize_t, at=Py_ssize_t, end=Py_ssize_t)
@cython.locals(count=Py_ssize_t, keys=cython.long[::1])
cdef set _check_records(zone, bytes wire, object lines)

cdef bint _is_other_data(int rtype) noexcept

@cython.locals(at=Py_ssize_t)
cdef bint _has_capitals(bytes name) except -1
