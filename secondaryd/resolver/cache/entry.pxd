cimport cython


cdef long CNAME, DNAME, DNSKEY, DS, NS, SOA


@cython.final
cdef class Entry:
    cdef public bytes name, zone
    cdef public long slot, rtype, epoch, checked
    cdef public tuple key, proof, error, given_for, glue
    cdef public object rrset, security, server
    cdef public double stored, expires
    cdef public bint authoritative, is_served, provisional, zone_is_current, delegates, renewing, alive, used

    @cython.locals(new=Entry)
    cpdef Entry copy(self, long slot)

    cpdef bytes target(self, bytes name, long rtype)

    @cython.locals(rdata=bytes, size=long)
    cpdef long size(self) except? -1
