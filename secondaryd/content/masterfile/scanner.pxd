cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.name cimport name_end
from secondaryd.wire.octets cimport cut, freeze, move, paste

cdef int IN, MAX_RDATA, MAX_WORDS, BATCH_BYTES, _NAME, _IPV4, _IPV6, _KNOWN_TYPES
cdef int[256] _HEX_VALUES, _IS_BARE  # They are indexed only by bytes.
cdef dict _FORMS
cdef object _new_tuple


@cython.final
cdef class Context:
    cdef public bytes origin, owner
    cdef public str owner_word
    cdef public object default_ttl, last_ttl


@cython.final
cdef class _Form:
    cdef int64_t rtype
    cdef object parse_tail
    cdef bytes kinds
    cdef bint ends_in_hex
    cdef list parsers


@cython.final
cdef class Scanner:
    cdef readonly Py_ssize_t at, line
    cdef readonly object lines
    cdef object _all_lines
    cdef Context _context
    cdef str _text
    cdef bytes _data
    cdef bytearray _buffer
    cdef Py_ssize_t[256] _starts
    cdef Py_ssize_t[256] _ends
    cdef int64_t[61] _type_words
    cdef list _type_forms
    cdef Py_ssize_t _count, _line_ends, _owner_at, _owner_end

    @cython.locals(end=Py_ssize_t, size=Py_ssize_t, count=Py_ssize_t, lines=cython.long[::1])
    cpdef bytes scan(self, str text, Py_ssize_t at, Py_ssize_t line)

    @cython.locals(depth=Py_ssize_t, char=int)
    cdef Py_ssize_t _split(self, Py_ssize_t at) except -2

    @cython.locals(at=Py_ssize_t)
    cdef Py_ssize_t _word(self, Py_ssize_t start) except -2

    cdef str _slice(self, Py_ssize_t index)

    @cython.locals(at=Py_ssize_t, end=Py_ssize_t, index=Py_ssize_t, stated=int64_t, ttl=int64_t, form=_Form)
    cdef Py_ssize_t _record(self, Py_ssize_t size, bint is_indented, bint has_owner) except -2

    cdef Py_ssize_t _repeat_owner(self, Py_ssize_t size) except -2

    @cython.locals(at=int)
    cdef inline Py_ssize_t _put(self, int64_t value, int width, Py_ssize_t size) except -2

    @cython.locals(word=int64_t, at=Py_ssize_t, slot=Py_ssize_t)
    cdef _Form _form(self, Py_ssize_t index)

    cdef bint _is_class(self, Py_ssize_t index) except -1

    @cython.locals(after=Py_ssize_t, index=Py_ssize_t, kind=int, end=Py_ssize_t, piece=bytes, rest=bytes)
    cdef Py_ssize_t _rdata(self, _Form form, Py_ssize_t first, Py_ssize_t size) except -2

    @cython.locals(value=int64_t)
    cdef Py_ssize_t _field(self, int kind, Py_ssize_t index, Py_ssize_t size) except -2

    @cython.locals(value=int64_t, digit=int, at=Py_ssize_t)
    cdef int64_t _number(self, Py_ssize_t index, int size) except -2

    @cython.locals(start=Py_ssize_t, count=Py_ssize_t, at=Py_ssize_t, high=int, low=int)
    cdef Py_ssize_t _hex(self, Py_ssize_t index, Py_ssize_t size) except -2

    @cython.locals(dots=int, value=int, digit=int, at=Py_ssize_t)
    cdef Py_ssize_t _ipv4(self, Py_ssize_t index, Py_ssize_t size) except -2

    @cython.locals(at=Py_ssize_t, end=Py_ssize_t, out=Py_ssize_t, gap=Py_ssize_t, start=Py_ssize_t, value=int)
    @cython.locals(missing=Py_ssize_t)
    cdef Py_ssize_t _ipv6(self, Py_ssize_t index, Py_ssize_t size) except -2

    @cython.locals(start=Py_ssize_t, end=Py_ssize_t, label=Py_ssize_t, out=Py_ssize_t, at=Py_ssize_t, char=int)
    cdef Py_ssize_t _name(self, Py_ssize_t index, Py_ssize_t size) except -2


@cython.locals(end=Py_ssize_t, at=Py_ssize_t)
cpdef list records_in(bytes wire)

@cython.locals(value=int64_t, at=Py_ssize_t)
cdef int64_t _number_at(bytes data, Py_ssize_t start, Py_ssize_t width) except -1

@cython.locals(end=Py_ssize_t)
cdef Py_ssize_t _bare_end(bytes data, Py_ssize_t at) except -2

@cython.locals(is_escaped=bint)
cdef Py_ssize_t _string_end(bytes data, Py_ssize_t at) except -2
