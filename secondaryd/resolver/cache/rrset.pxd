cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.name cimport is_wildcard, is_within, label_count, name_end
from secondaryd.wire.octets cimport cut
from secondaryd.wire.rdata cimport canonical, is_meta, names_end

cdef long A, AAAA, CNAME, DNAME, DNSKEY, DS, IN, MAX_TTL, NS, RRSIG, SOA


@cython.final
cdef class RRset:
    cdef readonly bytes name
    cdef readonly long rtype, ttl
    cdef readonly tuple rdatas, signatures

    cpdef RRset renamed(self, bytes name)
    cpdef RRset with_data(self, tuple rdatas)


@cython.final
cdef class _Gathered:
    cdef dict rdatas
    cdef int64_t ttl


cpdef list records_of(RRset rrset, long ttl)

@cython.locals(labels=long, signature=bytes)
cpdef bint claims_wildcard(RRset rrset) except -1

cpdef bytes signer_of(bytes signature)
cdef bint _is_sound(long rtype, bytes rdata) except -1

@cython.locals(groups=dict, signatures=dict, owner=bytes, rdata=bytes, rtype=long)
cpdef dict gather(records, bytes zone=*)

@cython.locals(group=_Gathered)
cdef _add(dict groups, tuple key, bytes form, bytes rdata, int64_t ttl)

cdef RRset _rrset(bytes name, long rtype, _Gathered data, _Gathered signatures)
