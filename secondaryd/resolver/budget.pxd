cimport cython

from secondaryd.resolver.cache.entry cimport Entry


@cython.final
cdef class Budget:
    cdef public tuple renews
    cdef public double deadline
    cdef public set asked
    cdef public dict failed_ds, seen
    cdef public long began, depth, queries, signature_checks, hashes, search_hashes
    cdef public Budget awaited
    cdef public bint used_provisional_keys, spent_on_aliases, is_validating, avoids_local_root
    cdef public object asker

    cpdef double time_left(self, double now) except? -1
    cpdef count_query(self)
    cpdef count_signature_check(self)
    cpdef count_hash(self)
    cpdef count_search_hash(self)
    cpdef bint waits_for(self, Budget other) except -1
