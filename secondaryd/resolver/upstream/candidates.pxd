cimport cython

from secondaryd.resolver.machine cimport Search
from secondaryd.resolver.upstream.servers cimport ServerHistory


@cython.final
cdef class Candidates:
    cdef public bytes zone
    cdef public object last_fault
    cdef public bint heard
    cdef ServerHistory _history
    cdef public long group
    cdef long _edns, _silent_family
    cdef object _addresses, _reserve
    cdef set _known
    cdef list _untried, _replied, _again
    cdef dict _tries, _first_styles, _styles

    cpdef bint needs_lookup(self) except -1
    cpdef Search look_up(self)
    cpdef looked_up(self, Search search)
    cpdef take(self, bint retry)
    cpdef style(self, server)
    cpdef double timeout(self, server, bint needed, bint recursive) except? -1
    cpdef answered(self, server, style)
    cpdef gave_no_reply(self, server, error)
    cpdef was_lame(self, server, style, reply, fault)
    cpdef next_question(self)
    cdef long _count(self, server) except? -1
    cdef _retry(self, server, style)
    cdef _add(self, servers)
