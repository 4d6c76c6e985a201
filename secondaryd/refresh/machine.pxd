cimport cython

from secondaryd.refresh cimport timers, turns
from secondaryd.refresh.primary cimport PrimaryState
from secondaryd.store.header cimport Header


cdef class Refresh:
    cdef readonly tuple primaries
    cdef readonly double wake_at
    cdef list _actions
    cdef object _announced, _chance, _commands, _config, _crowd, _stored
    cdef double _now
    cdef bint _was_expired

    cpdef on(self, event, double now)

    @cython.locals(header=Header)
    cdef double _time_left(self) except? -1

    cdef bint _is_pursuing(self) except -1
    cdef double _granted(self, reply, soa_expire) except? -1
    cdef bint _is_forced(self, attempt) except -1
    cdef bint _wants(self, PrimaryState primary, attempt, reply) except -1

    @cython.locals(primary=PrimaryState)
    cdef _replace_primaries(self)

    cdef _hear(self, PrimaryState primary, word)

    @cython.locals(header=Header)
    cdef _learn(self, serial, PrimaryState source)

    @cython.locals(primary=PrimaryState)
    cdef _restart_back_off(self)

    @cython.locals(primary=PrimaryState)
    cdef _make_urgent(self)

    @cython.locals(primary=PrimaryState)
    cdef _make_due(self, first, PrimaryState but=*)

    cdef _cancel(self, PrimaryState primary)

    @cython.locals(header=Header)
    cdef double _begin_in_turn(self, PrimaryState primary) except? -1

    cdef _begin(self, PrimaryState primary)
    cdef bint _is_first_in_a_crowd(self, PrimaryState primary) except -1

    @cython.locals(header=Header)
    cdef bint _is_next_version(self, announced, PrimaryState primary) except -1

    cdef _ask(self, PrimaryState primary, step)
    cdef _query_failed(self, PrimaryState primary, step, cause)

    @cython.locals(header=Header)
    cdef _note_serial(self, PrimaryState primary, reply)

    @cython.locals(header=Header)
    cdef _judge(self, PrimaryState primary, attempt, reply)

    cdef _renew(self, PrimaryState primary, Header header, reply)

    @cython.locals(header=Header, primary=PrimaryState)
    cdef double _start_transfers(self) except? -1

    @cython.locals(header=Header)
    cdef bint _may_use_ixfr(self, PrimaryState primary) except -1

    @cython.locals(header=Header)
    cdef bint _needs_newer(self, PrimaryState primary, attempt) except -1

    cdef double _patient_until(self, PrimaryState primary) except? -1

    @cython.locals(header=Header)
    cdef _transfer(self, PrimaryState primary, step)

    cdef _transfer_failed(self, PrimaryState primary, step, cause)

    @cython.locals(header=Header)
    cdef _commit(self, PrimaryState primary, step)

    @cython.locals(primary=PrimaryState)
    cdef _take_stored(self, stored, PrimaryState brought_by=*)

    @cython.locals(primary=PrimaryState)
    cdef _compare_with(self, served, bint went_forward)

    cdef _judge_afresh(self, PrimaryState primary, step)
    cdef _succeed_if_served(self, PrimaryState primary, attempt)
    cdef _succeed(self, PrimaryState primary, attempt)
    cdef _fail(self, PrimaryState primary, attempt, fault)
    cdef _report(self, PrimaryState primary, fault)
    cdef _rest(self, PrimaryState primary, attempt)

    @cython.locals(other=PrimaryState)
    cdef double _least_gap(self, PrimaryState primary) except? -1

    cdef _least_misses(self)

    @cython.locals(header=Header)
    cdef double _pause(self, misses, double least) except? -1

    @cython.locals(primary=PrimaryState, header=Header)
    cdef _advance(self)

    @cython.locals(primary=PrimaryState)
    cdef _note_expiry(self, bint is_expired)

    @cython.locals(primary=PrimaryState)
    cdef _finish_commands(self)

    cdef _finish(self, command, fault)


cdef bint _is_unasked_ixfr(step) except -1

@cython.locals(header=Header)
cdef _identity(stored)
