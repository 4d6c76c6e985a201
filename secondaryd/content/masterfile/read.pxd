from secondaryd.wire.name cimport is_within

cdef frozenset _SINGLE, _NOT_OTHER_DATA
