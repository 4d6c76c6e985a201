cimport cython

from secondaryd.resolver.pump cimport Pump
from secondaryd.resolver.serving.dispatcher cimport ResolverDispatcher
from secondaryd.resolver.serving.pending cimport Recipient
from secondaryd.wire.octets cimport cut


cdef class Conversation(Recipient):
    cdef readonly bytearray unsent
    cdef public bint has_finished
    cdef ResolverDispatcher _dispatcher
    cdef Pump _pump
    cdef object _client, _ends, _queries
    cdef bytes _source, _partial
    cdef long _max_owed, _owed

    @cython.locals(data=bytes, start=Py_ssize_t, end=Py_ssize_t)
    cpdef bint feed(self, bytes chunk) except -1

    cpdef proceed(self)
    cpdef deliver(self, bytes query, bytes response, address)
    cpdef bint wants_input(self) except -1
    cpdef bint is_over(self) except -1
    cdef bint _has_room(self) except -1


cdef class PlainConversation(Conversation):
    cdef long _fd, _events
    cdef object _now, _ended
    cdef double _silent_since, _blocked_since

    cpdef on_ready(self, double now)
    cpdef flush(self)
    cdef _write(self)

    @cython.locals(events=long)
    cdef _watch(self)

    cdef _end(self)


cdef class SecuredConversation(Conversation):
    cdef object _changed

    cpdef flush(self)
