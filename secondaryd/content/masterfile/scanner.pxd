cimport cython
from libc.stdint cimport int64_t

from secondaryd.wire.octets cimport freeze, paste

cdef int MAX_WORDS, BATCH, _NAME, _IPV4, _IPV6, _KNOWN_TYPES
cdef bytes _HEX_VALUES, _IS_BARE
cdef dict _FORMS
cdef object _new_tuple


@cython.final
cdef class Context:
    cdef public bytes origin, owner
    cdef public str owner_word
    cdef public object default_ttl, last_ttl


@cython.final
cdef class _Form:
    cdef object rtype, parse_tail
    cdef bytes kinds
    cdef bint ends_in_hex
    cdef list parsers


@cython.final
cdef class Scanner:
    cdef readonly Py_ssize_t at, line
    cdef readonly list lines
    cdef Context _context
    cdef str _text
    cdef bytes _data
    cdef bytearray _buffer
    cdef Py_ssize_t[256] _starts
    cdef Py_ssize_t[256] _ends
    cdef int64_t[61] _type_words
    cdef list _type_forms
    cdef Py_ssize_t _count, _line_ends

    @cython.locals(end=Py_ssize_t, records=list)
    cpdef list scan(self, str text, Py_ssize_t at, Py_ssize_t line)

    @cython.locals(depth=Py_ssize_t, char=int)
    cdef Py_ssize_t _split(self, Py_ssize_t at) except -2

    @cython.locals(at=Py_ssize_t)
    cdef Py_ssize_t _word(self, Py_ssize_t start) except -2

    cdef str _slice(self, Py_ssize_t index)

    @cython.locals(owner=bytes, word=str, end=Py_ssize_t, index=Py_ssize_t, stated=int64_t, ttl=object, form=_Form)
    cdef object _record(self, bint is_indented, bint has_owner)

    @cython.locals(word=int64_t, at=Py_ssize_t, slot=Py_ssize_t)
    cdef _Form _form(self, Py_ssize_t index)

    cdef bint _is_class(self, Py_ssize_t index) except -1

    @cython.locals(
        after=Py_ssize_t, size=Py_ssize_t, index=Py_ssize_t, kind=int, end=Py_ssize_t, piece=bytes, rest=bytes
    )
    cdef bytes _rdata(self, _Form form, Py_ssize_t first)

    @cython.locals(value=int64_t, at=int)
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

    @cython.locals(start=Py_ssize_t, end=Py_ssize_t, label=Py_ssize_t, out=Py_ssize_t, at=Py_ssize_t)
    cdef Py_ssize_t _name(self, Py_ssize_t index, Py_ssize_t size) except -2


@cython.locals(is_bare=bytes)
cdef Py_ssize_t _bare_end(bytes data, Py_ssize_t at) except -2

@cython.locals(is_escaped=bint)
cdef Py_ssize_t _string_end(bytes data, Py_ssize_t at) except -2
