cpdef pairs(values)
cdef bint _is_word(text) except -1
cdef _plain(value)
cdef _line(entry)
cdef _write(level, event, values)
