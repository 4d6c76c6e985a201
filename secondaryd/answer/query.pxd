cimport cython

from secondaryd.wire.octets cimport freeze
from secondaryd.wire.name cimport name_end

cdef bytearray _NAME
cdef int HEADER_SIZE, OPT, TSIG
cdef int OPTION_COOKIE, OPTION_EXPIRE, OPTION_FLEET, OPTION_KEEPALIVE, OPTION_NSID, OPTION_PADDING, OPTION_ZONEVERSION


@cython.final
cdef class Query:
    cdef bytes name
    cdef int flags, qtype, qclass, payload, version, cookie_size, _asked
    cdef Py_ssize_t cookie_at, signature_at
    cdef bint has_edns, dnssec, asks_fleet

    @cython.locals(at=Py_ssize_t, _=int)
    cdef bint read(self, bytes packet) except -1

    @cython.locals(left=int, end=Py_ssize_t)
    cdef bint _read_records(self, bytes packet, Py_ssize_t at) except -1

    cdef bint _read_edns(self, bytes packet, Py_ssize_t owner, Py_ssize_t at, Py_ssize_t end) except -1
    cdef bint _note_option(self, int code, Py_ssize_t at, int size) except -1
    cdef bint asks(self, int option) noexcept


cpdef int u16(bytes packet, Py_ssize_t at) except -1

@cython.locals(i=Py_ssize_t, byte=int)
cdef bytes _lowered(bytes packet, Py_ssize_t start, Py_ssize_t end)

cdef Py_ssize_t _skip_name(bytes packet, Py_ssize_t at) except -1
