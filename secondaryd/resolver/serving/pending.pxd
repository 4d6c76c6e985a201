cimport cython

from secondaryd.resolver.serving.responses cimport bare_reply, render

cdef long CD, RA, SERVFAIL


@cython.final
cdef class QuestionLimit:
    cdef public long overloaded
    cdef long _limit
    cdef object _waiting

    cpdef reconfigure(self, long limit)

    @cython.locals(oldest=PendingQuestion)
    cpdef bint enter(self, PendingQuestion question) except -1

    cpdef leave(self, PendingQuestion question)
    cpdef bytes refuse(self, request)


@cython.final
cdef class PendingQuestion:
    cdef public double since
    cdef object _request, _question, _engine, _settings, _scope
    cdef QuestionLimit _limit

    cpdef scope(self)
