cimport cython

from secondaryd.resolver.machine cimport TaskStack, Machine, Task


cdef class Channel:
    cdef public bint is_due

    cpdef on_ready(self, double now)
    cpdef flush(self)


cdef class _AwaitedJob(TaskStack):
    cdef readonly object done

    cpdef finish(self)


@cython.final
cdef class Pump:
    cdef readonly Machine machine
    cdef object _now, _poller, _sleep
    cdef dict _watched
    cdef list _due
    cdef set _scopes
    cdef bint _is_running, _is_draining, _must_yield

    cpdef watch(self, fd, Channel channel, events=*)
    cpdef unwatch(self, fd, bint is_closing=*)
    cpdef flush_soon(self, Channel channel)
    cpdef yield_soon(self)
    cpdef drain(self)
    cdef bint _has_work(self) except -1

    @cython.locals(came=bint, until=double)
    cdef bint _serve(self, double linger) except -1

    @cython.locals(events=list, event=tuple, channel=Channel, now=double)
    cdef bint _turn(self, double timeout) except -1

    @cython.locals(channel=Channel)
    cdef _work(self)
