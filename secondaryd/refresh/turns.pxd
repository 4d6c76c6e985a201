cimport cython

from secondaryd.refresh.primary cimport PrimaryState


@cython.locals(leader=PrimaryState)
cpdef double attempt_time(PrimaryState primary, primaries, served, double now, crowd) except? -1

cdef _leads_since(PrimaryState leader, PrimaryState primary, served, double now)
cpdef bint may_skip_query(PrimaryState primary, primaries) except -1

@cython.locals(primary=PrimaryState)
cpdef best_ready(primaries)

@cython.locals(primary=PrimaryState, other=PrimaryState)
cdef bint _is_better(candidate, rival) except -1

@cython.locals(other=PrimaryState, primary=PrimaryState)
cpdef double start_time(candidate, primaries, double now, bint has_copy) except? -1

cdef bint _has_yet_to_answer(PrimaryState primary, double now) except -1
