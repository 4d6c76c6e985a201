cimport cython

from secondaryd.resolver.cache.rrset cimport RRset

cdef long CNAME, DNAME, DNSKEY, DS, NS, SOA
cdef long _ENTRY_COST, _RRSET_COST, _RECORD_COST


@cython.final
cdef class Entry:
    cdef public bytes name, zone
    cdef public long slot, rtype, epoch, checked
    cdef public tuple key, proof, error, given_for, glue
    cdef public RRset rrset
    cdef public object security, server
    cdef public double stored, expires
    cdef public bint authoritative, is_served, provisional, zone_is_current, delegates, renewing, alive, used

    @cython.locals(new=Entry)
    cpdef Entry copy(self, long slot)

    cpdef bytes target(self, bytes name, long rtype)

    @cython.locals(rdata=bytes, rrset=RRset, size=long)
    cpdef long size(self) except? -1
