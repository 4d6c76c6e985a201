cdef bint _is_absolute(name) except -1
cdef _unusual_name(text)
cpdef name_to_text(name)
