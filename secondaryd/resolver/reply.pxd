cimport cython

from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.cache.rrset cimport RRset, claims_wildcard, gather, signer_of
from secondaryd.resolver.routes cimport holder
from secondaryd.wire.message cimport Message
from secondaryd.wire.name cimport ancestors, is_within, label_count

cdef long A, AA, AAAA, ANY, CNAME, DELEGATION, DNAME, DS, NOERROR, NO_NAME, NS, NSEC, NSEC3, NXDOMAIN
cdef long OPTION_ZONEVERSION, PARENT, RA, RRSIG, SOA, YXDOMAIN


@cython.final
cdef class ParsedReply:
    cdef public list entries
    cdef public bint doubtful
    cdef public object version

    cpdef bint is_better_than(self, ParsedReply other) except -1


@cython.final
cdef class ReplyParser:
    cdef Message _message
    cdef object _is_routed_here, _settings
    cdef bytes _zone
    cdef double _now
    cdef bint _forwarded
    cdef dict _answer, _authority

    @cython.locals(parsed=ParsedReply)
    cpdef ParsedReply read(self, bytes name, long rtype)

    cdef bint _has_stray_records(self) except -1

    @cython.locals(entry=Entry, rrset=RRset, slot=long)
    cdef list _chain(self, bytes name, long rtype)

    @cython.locals(entry=Entry)
    cdef Entry _bare_denial(self, bytes name, long rtype)

    cdef list _glue(self, servers)

    @cython.locals(entry=Entry)
    cdef Entry _entry(self, bytes name, long slot, RRset rrset, tuple proof=*)

    @cython.locals(soa=RRset)
    cdef _version(self, bytes name, Entry first)


cdef double _lifetime(double ttl, settings) except? -1
cdef _confine(Entry denial, long rtype)

@cython.locals(kind=long, slot=long)
cpdef tuple answering(dict rrsets, bytes name, long rtype)
