cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.name cimport ancestors, is_wildcard, is_within, label_count, name_end
from secondaryd.wire.octets cimport cut
from secondaryd.wire.rdata cimport canonical

cdef long NSEC, _SIGNER_AT

cpdef long signed_labels(bytes name) except? -1


@cython.final
cdef class Rrsig:
    cdef readonly long covered, algorithm, labels, key_tag
    cdef readonly int64_t original_ttl, expiration, inception
    cdef readonly bytes signer, signature

    cpdef bytes head(self)
    cpdef int64_t seconds_left(self, double wall) except? -1
    cpdef bint has_begun(self, double wall) except -1
    cpdef bytes source(self, bytes name)
    cpdef bint fits(self, bytes name) except -1

    @cython.locals(form=bytes, forms=list, owner=bytes)
    cpdef bytes signed_data(self, bytes name, rdatas, rclass=*)


cdef int64_t _difference(int64_t later, int64_t earlier) except? -1


@cython.final
cdef class Keys:
    cdef dict _keys

    cpdef list named(self, tag, algorithm)
