cimport cython

from secondaryd.resolver.engine.resolution cimport Resolution
from secondaryd.resolver.machine cimport TaskStack
from secondaryd.resolver.pump cimport Channel, Pump
from secondaryd.resolver.request cimport Request
from secondaryd.resolver.serving.meter cimport Meter
from secondaryd.resolver.serving.responses cimport bare_reply, render

cdef long RA, SERVFAIL


cdef class Recipient(Channel):
    cpdef deliver(self, bytes query, bytes response, address)


@cython.final
cdef class QuestionLimit:
    cdef readonly Pump pump
    cdef readonly Meter meter
    cdef public long overloaded
    cdef long _limit
    cdef object _waiting

    cpdef reconfigure(self, long limit)

    @cython.locals(oldest=PendingQuestion)
    cpdef bint enter(self, PendingQuestion question) except -1

    cpdef leave(self, PendingQuestion question)
    cpdef bytes refuse(self, Request request)


cdef class PendingQuestion(TaskStack):
    cdef public double since
    cdef Request _request
    cdef object _question, _settings, _address
    cdef Resolution _resolution
    cdef QuestionLimit _limit
    cdef Recipient _recipient

    cpdef start(self, Recipient recipient, address)
    cpdef finish(self)
    cpdef give_way(self)
    cdef _respond(self, bytes response)
