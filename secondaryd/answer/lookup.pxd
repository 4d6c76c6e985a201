cimport cython

from secondaryd.answer.denial cimport Proofs
from secondaryd.answer.sections cimport Sections
from secondaryd.answer.templates cimport Template, Templates
from secondaryd.answer.zone_view cimport ZoneView
from secondaryd.wire.name cimport is_within, name_end
from secondaryd.wire.rdata cimport first_name
from secondaryd.store.data.node cimport find, lowest_ttl, next_entry, rdata_end, rdata_start, type_at

cdef int ALIAS, CUT, FOUND, MISSING, NOERROR, NXDOMAIN, SERVFAIL, YXDOMAIN, _NO_RESULT_YET
cdef int A, AAAA, ANY, CNAME, DNAME, DS, MX, NS, NSEC, RRSIG, SOA, SRV, MAX_CHAIN, MAX_OPTIONAL_TARGETS


@cython.final
cdef class ZoneLookup:
    cdef Sections _sections
    cdef Proofs _proofs
    cdef Templates _templates
    cdef bytes _target
    cdef set _dnames
    cdef bint authoritative
    cdef int answers, authorities, additionals
    cdef Py_ssize_t subject

    cdef int resolve(self, ZoneView zone, bytes qname, int qtype) except -2

    @cython.locals(name=bytes)
    cdef int _follow(self, ZoneView zone, bytes qname, int qtype) except -2

    @cython.locals(node=bytes, at=Py_ssize_t)
    cdef int _step(self, ZoneView zone, bytes name, bytes spelled, int qtype) except -2

    cdef int _substitute(self, ZoneView zone, bytes name, bytes spelled, int qtype) except -2
    cdef int _deny(self, ZoneView zone, bytes name, Py_ssize_t at, int rcode) except -2
    cdef int _refer(self, ZoneView zone, bytes name, Py_ssize_t at, bytes node) except -2
    cdef int _deny_below(self, ZoneView zone, bytes name, Py_ssize_t at) except -1

    @cython.locals(template=Template)
    cdef bint _use_template(self, ZoneView zone, bint is_referral, Py_ssize_t at) except -1

    @cython.locals(template=Template)
    cdef int _make_template(self, ZoneView zone) except -1

    cdef int _finish(self, ZoneView zone, int rcode) except -2

    @cython.locals(cut=bytes, glue=bytes)
    cdef int _add_glue(self, ZoneView zone, bytes node, bytes name, Py_ssize_t at) except -1

    @cython.locals(name=bytes, host=bytes)
    cdef int _add_addresses(self, ZoneView zone, bytes node, int rtype, bytes cut) except -1


@cython.locals(at=Py_ssize_t)
cdef int _type_to_give(bytes node, int qtype) except -1

cdef bytes _name_in(bytes node, Py_ssize_t entry)
cdef bint _ends_with(bytes node, Py_ssize_t entry, bytes origin) except -1
cdef bint _is_name_in(bytes name, bytes origin) except -1
