cimport cython

from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.cache.rrset cimport RRset
from secondaryd.resolver.dnssec.signatures cimport check
from secondaryd.wire.dnssec cimport Keys, Rrsig


@cython.final
cdef class Validation:
    cdef public object security
    cdef public tuple error
    cdef public bytes zone, wildcard
    cdef public list signatures, spans
    cdef public bint delegates


@cython.final
cdef class EntryCheck:
    cdef Entry _entry
    cdef bytes _zone
    cdef Keys _keys
    cdef double _wall, _max_skew
    cdef object _budget  # Cython cannot pass on a method of a typed object.
    cdef Validation _validation

    cpdef Validation run(self)
    cdef Rrsig _check(self, RRset rrset)
    cdef list _check_proof(self)
