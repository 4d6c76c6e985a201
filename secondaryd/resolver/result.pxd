cimport cython

from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.cache.rrset cimport RRset, records_of

cdef long CNAME, NOERROR, NO_NAME, NSEC, NSEC3, NXDOMAIN, RRSIG, YXDOMAIN


@cython.final
cdef class Result:
    cdef public long rcode
    cdef public tuple error, sources
    cdef public list answer, authority
    cdef public bint secure, authoritative, reusable
    cdef public double expires

    cpdef tuple sections(self, long rtype, bint dnssec_ok)


@cython.final
cdef class Chain:
    cdef public bytes name
    cdef public long rtype
    cdef public list links
    cdef public bint complete

    cpdef add(self, Entry entry)

    @cython.locals(entry=Entry, first=Entry, last=Entry, result=Result, rrset=RRset, name=bytes, left=long, ttl=long)
    cpdef Result result(self, double now, bint stale=*)
