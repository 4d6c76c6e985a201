cimport cython

from secondaryd.resolver.cache.entry cimport Entry
from secondaryd.resolver.machine cimport Task
from secondaryd.resolver.routes cimport holder
from secondaryd.resolver.upstream.candidates cimport Candidates
from secondaryd.resolver.upstream.inquiry cimport Course, Inquiry
from secondaryd.resolver.reply cimport ParsedReply
from secondaryd.wire.name cimport ancestors, label_count, parent

cdef long A, ALL_TRIES, DELEGATION, DNAME, NO_NAME, NS


cdef class Iteration(Task):
    cdef readonly list entries
    cdef Course _course
    cdef bytes _name, _probe, _private
    cdef long _rtype, _step, _probes
    cdef Entry _first, _delegation
    cdef bint _probe_failed
    cdef Candidates _servers
    cdef Inquiry _inquiry

    cpdef Task advance(self)

    @cython.locals(first=Entry)
    cdef Task _start(self)

    cdef Task _go_back(self, failure)
    cdef Task _visit(self, long step, Entry delegation)
    cdef Task _deny(self, bytes zone)
    cdef Task _ask(self, bytes name)

    @cython.locals(first=Entry)
    cdef Task _after_probe(self, ParsedReply reply)

    cdef Task _after_answer(self, ParsedReply reply)
    cdef bytes _probe_below(self, bytes last)
    cdef bytes _next_probe(self, bytes last)

    @cython.locals(entry=Entry, index=Py_ssize_t)
    cdef Entry _keep(self, ParsedReply reply)
