cimport cython


cdef class Alarm:
    cdef public tuple timer


@cython.final
cdef class Scheduler:
    cdef readonly object now, spawn
    cdef list _timers
    cdef object _order, _sleep, _background
    cdef Py_ssize_t _cleared
    cdef double _sleep_until

    cpdef set(self, Alarm alarm, double when)
    cdef _wake_at(self, double when)
    cdef _withdraw(self, job)
