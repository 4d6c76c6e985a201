cimport cython


@cython.final
cdef class Suspension:
    cdef object _exchange


@cython.final
cdef class _InlineQuestion:
    cdef public object coroutine, guard, deliver, exchange, fd
    cdef public double until
    cdef public bytes response


@cython.final
cdef class InlineRunner:
    cdef public bint inline
    cdef dict _oldest_first, _by_fd
    cdef list _unsent, _answered
    cdef object _timer, _poller, _nursery

    @cython.locals(question=_InlineQuestion)
    cpdef start(self, coroutine, guard, deliver, double now)

    @cython.locals(question=_InlineQuestion)
    cpdef flush(self)

    @cython.locals(question=_InlineQuestion)
    cdef double _next_timeout(self) except? -1

    cdef _send(self, _InlineQuestion question)

    @cython.locals(question=_InlineQuestion)
    cdef _receive(self)

    @cython.locals(question=_InlineQuestion)
    cdef _move_overdue(self, double now)

    cdef _step(self, _InlineQuestion question)
    cdef _move_into_task(self, _InlineQuestion question)
