cimport cython

from secondaryd.resolver.cache.entry cimport Entry


cdef class Task:
    cdef public Task caller
    cdef public object failure

    cpdef Task advance(self)
    cpdef close(self)


cdef class Search(Task):
    cdef public Entry entry

    cpdef Entry outcome(self)


cdef class Procedure(Search):
    cdef object _steps

    cpdef Task advance(self)


cdef class Pause(Task):
    cpdef Task advance(self)


cdef class TaskStack:
    cdef public Task task, top

    cpdef finish(self)


cdef class Wait(Task):
    cdef public double deadline
    cdef public TaskStack job

    cpdef Task advance(self)
    cpdef time_out(self)


@cython.final
cdef class Machine:
    cdef readonly long resting
    cdef readonly bint is_advancing
    cdef object _ready
    cdef list _timers
    cdef long _waits_begun

    cpdef start(self, TaskStack job)
    cpdef wake(self, Wait wait)
    cpdef cancel(self, TaskStack job)
    cpdef bint advance_ready(self) except -1

    @cython.locals(wait=Wait)
    cpdef double next_deadline(self) except? -1

    @cython.locals(wait=Wait)
    cpdef time_out(self, double now)

    cdef _advance(self, TaskStack job)

    @cython.locals(task=Task, needed=Task)
    cdef _run(self, TaskStack job)

    cdef _rest(self, TaskStack job, Wait wait)

    @cython.locals(wait=Wait, timer=tuple)
    cdef _drop_ended_timers(self)
