cimport cython

from secondaryd.wire.name cimport is_wildcard, is_within, label_count, name_end
from secondaryd.wire.rdata cimport canonical, is_meta, names_end

cdef long A, AAAA, CNAME, DNAME, DNSKEY, DS, IN, MAX_TTL, NS, RRSIG, SOA


@cython.locals(rdata=bytes, rtype=long)
cpdef list records_of(rrset, long ttl)

@cython.locals(labels=long, signature=bytes)
cpdef bint claims_wildcard(rrset) except -1

cpdef bytes signer_of(bytes signature)
cdef bint _is_sound(long rtype, bytes rdata) except -1

@cython.locals(group=dict, owner=bytes, rdata=bytes, rtype=long)
cpdef dict gather(records, bytes zone=*)

@cython.locals(group=dict, least=long, ttl=long)
cdef _rrset(bytes name, long rtype, dict data, dict signatures)
