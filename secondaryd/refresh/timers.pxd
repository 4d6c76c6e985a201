cpdef double after_transfer(deadline, double granted, reply, bint require_option) except? -1
cpdef with_timer_from(transferred, asked)
cpdef double patience(failed_transfers) except? -1
cpdef double more_patience(double until, received, double now) except? -1
cpdef double interval(config, soa, misses) except? -1
cpdef double wait(double interval, double time_left, soa_expire, double chance) except? -1
cpdef double shortest_after_failure(double gap, double time_left) except? -1
