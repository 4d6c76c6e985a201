cimport cython
from libc.stdint cimport int64_t

from secondaryd.answer.lookup cimport ZoneLookup
from secondaryd.answer.sections cimport Sections
from secondaryd.wire.octets cimport matches, move
from secondaryd.wire.writer cimport Writer

cdef int HEADER_SIZE, SLOTS, FLOOD, SAMPLE, MAX_RESPONSE, _ASKED, _OUTCOME, _VERSION, _WORDS, _QUESTION_BITS


@cython.final
cdef class ResponseCache:
    cdef int64_t[::1] _index
    cdef unsigned short[::1] _marks
    cdef bytearray _messages
    cdef int64_t _mark, _asked, _version, _used, _max_bytes, _misses
    cdef Py_ssize_t _slot

    cdef int _forget(self) except -1

    @cython.locals(asked=int64_t, mixed=int64_t, held=int64_t, outcome=int64_t, slot=Py_ssize_t, start=int64_t)
    @cython.locals(name=bytes, dnssec=bint, limit=int64_t, writer=Writer)
    cdef int recall(self, int64_t version, int64_t qtype, Sections sections, ZoneLookup lookup) except -2

    cdef int keep(self, int rcode, Writer writer, ZoneLookup lookup) except -1

    @cython.locals(size=int64_t, outcome=int64_t)
    cdef int _offer(self, Py_ssize_t slot, int rcode, Writer writer, ZoneLookup lookup) except -1

    cdef int _make_room(self) except -1
