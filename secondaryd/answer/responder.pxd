cimport cython
from libc.stdint cimport int64_t

from secondaryd.answer.access cimport QueryAccess
from secondaryd.answer.zone_counts cimport ZoneCounts
from secondaryd.answer.zone_index cimport ZoneIndex
from secondaryd.answer.lookup cimport ZoneLookup
from secondaryd.answer.response_cache cimport ResponseCache
from secondaryd.answer.options cimport OptWriter
from secondaryd.answer.query cimport Query, u16
from secondaryd.answer.ratelimit cimport RateLimiter
from secondaryd.answer.rotation cimport Rotation
from secondaryd.answer.sections cimport Sections
from secondaryd.answer.signing cimport QuerySigner
from secondaryd.answer.zone_view cimport ZoneView
from secondaryd.store.leases cimport Leases
from secondaryd.wire.rdata cimport is_meta
from secondaryd.wire.writer cimport Writer

cdef int COUNT_DROPPED, COUNT_LIMITED, COUNT_TCP, COUNT_TRUNCATED, COUNT_UDP, CUT, DROP, FOR_MAIN
cdef int HEADER_SIZE, MAX_MESSAGE, AA, CD, OPCODE_MASK, QR, RD, TC, NOTIFY, UPDATE, IN, CH, TXT, CLASS_ANY, ANY, AXFR, DS, IXFR
cdef int COUNT_BYTES_IN, COUNT_BYTES_OUT, COUNT_IPV6, COUNT_TYPES, COUNTED_TYPES, OPTION_EXPIRE, SOA
cdef int BADCOOKIE, BADVERS, FORMERR, NOERROR, NOTIMP, REFUSED, SERVFAIL
cdef int EDE_INVALID_DATA, EDE_NOT_AUTHORITATIVE, EDE_NOT_READY, EDE_NOT_SUPPORTED, EDE_PROHIBITED


@cython.final
cdef class Responder:
    cdef readonly Writer writer
    cdef int _payload
    cdef bint _forwards_updates
    cdef int64_t[::1] _counters
    cdef RateLimiter _limiter
    cdef ResponseCache _cache
    cdef Query _query
    cdef QuerySigner _signer
    cdef Sections _sections
    cdef ZoneLookup _lookup
    cdef OptWriter _options
    cdef ZoneIndex _index
    cdef ZoneCounts _zone_counts
    cdef QueryAccess _access
    cdef Rotation _rotation
    cdef tuple _credentials
    cdef Leases _leases
    cdef dict _texts

    cpdef int set_time(self, double now, double wall) except -1
    cpdef Py_ssize_t respond(self, bytes packet, bytes source, bint stream, bint encrypted=*, tuple credentials=*) except -2

    @cython.locals(signer=QuerySigner, now=int64_t)
    cdef Py_ssize_t _respond_signed(self, bytes packet, bytes source, bint stream, bint encrypted) except -2

    cpdef Py_ssize_t respond_in_main(
        self, bytes packet, bytes source, bint stream, int reserve, bint padded, tuple credentials=*
    ) except -2

    @cython.locals(limit=Py_ssize_t, truncated=bint, is_anonymous=bint)
    cdef Py_ssize_t _complete(self, bytes packet, bytes source, bint stream, int reserve, bint padded, int rcode) except -2

    cdef int count(self, int rcode, int qtype, Py_ssize_t query_size, Py_ssize_t source_size, bint stream) except -1
    cdef int _begin(self, Py_ssize_t limit) except -1
    cdef int _write_head(self, bytes packet, int rcode, bint truncated) except -1

    @cython.locals(rcode=int)
    cdef int _answer(self, bytes packet, bytes source) except -1
    cdef ZoneView _find_zone(self, ZoneIndex index)
    cdef bint _is_further_up(self, ZoneView zone, ZoneIndex index) except -1
    cdef int _answer_other_class(self) except -1
    cdef int _answer_no_question(self, bytes packet, bytes source) except -1
    cdef int _refuse(self, int rcode, int error) except -1
    cdef bint _has_good_cookie(self, bytes packet, bytes source) except -1

    @cython.locals(at=Py_ssize_t, kind=int)
    cdef bint _within_rate(self, RateLimiter limiter, bytes packet, bytes source, int rcode) except -1


cdef int _type_slot(int qtype) noexcept
