# cython: cdivision=True, auto_pickle=False
"""Answers the commonest UDP queries straight from the store's pages, with no Python object for any of them.

A lookup mostly waits for memory. So `prepare` looks up a whole batch at once, a step of each query in turn, and
`respond` then writes one response at a time, in the order in which the queries came.

`Responder` remains the definition of every response. This gives the same bytes and counts, or it declines, and then
the responder answers. It declines whatever is rare or malformed: see the head of each file that it includes.
Access lists, deadlines, cookies, rate limits, rotation and counters are the responder's own objects.
"""

cimport cython
from libc.stdint cimport int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from secondaryd.answer.zone_counts cimport ZoneCounts
from secondaryd.answer.zone_index cimport ZoneIndex
from secondaryd.net.mmsg cimport BATCH, Datagram, RawBatch
from secondaryd.store.lmdb.pages cimport KEY_SLACK, Bytes, PageCursor, Seek, Span, Step
from secondaryd.wire.writer cimport Writer

import lmdb

from secondaryd.answer import access, codes

cdef extern from * nogil:
    void prefetch "__builtin_prefetch"(const void *)

include "wire.pxi"
include "question.pxi"
include "places.pxi"
include "search.pxi"
include "message.pxi"
include "proofs.pxi"
include "sections.pxi"

cdef enum:
    FEWEST_TO_JUDGE = 16  # If a batch of so many was nearly all declined, the next REST are not even looked at.
    REST = 15

cdef int DECLINED = codes.DECLINED, DROP = codes.DROP
cdef int COUNT_LIMITED = codes.COUNT_LIMITED, COUNT_TRUNCATED = codes.COUNT_TRUNCATED
cdef tuple ANONYMOUS = access.ANONYMOUS


@cython.final
cdef class Shortcut:
    def __init__(self, Responder responder not None):
        self.responder = responder
        self.finder = Finder(responder._zone_counts)
        self.prover = Prover(self.finder)

    cpdef int prepare(self, Batch batch) except -1:
        """Look up all the questions of a batch, in the responder's present view."""
        cdef Finder finder = <Finder>self.finder
        if self.prepared >= FEWEST_TO_JUDGE and 4 * self.answered < self.prepared:
            self.resting = REST
        self.prepared = self.answered = 0
        self.batch = batch  # Even while resting: to keep an earlier one would keep its AF_XDP socket open.
        if self.resting:
            self.resting -= 1
        elif isinstance(batch, RawBatch) and finder.read_from(self.responder._index):
            try:
                finder.find_all((<RawBatch>batch).datagrams, (<RawBatch>batch).received)
                seek_proofs(finder, (<RawBatch>batch).received)
            except lmdb.CorruptedError:  # The responder will meet it too, and report it with the query.
                return 0
            self.prepared = (<RawBatch>batch).received
        return 0

    cpdef int forget_view(self) except -1:
        """Call it when the responder's view changes. The old one may map a file that has been replaced."""
        (<Finder>self.finder).read_from(None)
        return 0

    cpdef Py_ssize_t respond(self, int index) except -9:
        """As `Responder.respond` for one datagram of that batch; or DECLINED, having changed nothing."""
        cdef Finder finder = <Finder>self.finder
        cdef Responder responder = self.responder
        if not 0 <= index < self.prepared or finder.index is not responder._index:
            return DECLINED
        cdef Job *job = &finder.jobs[index]
        cdef Datagram *datagram = (<RawBatch>self.batch).datagram(index)
        cdef Response response
        if job.stage != READY or has_expired(responder, job.zone):
            return DECLINED
        if responder._access is not None:
            if not responder._access.allows(origin_of(job.zone), (<RawBatch>self.batch).source(index), ANONYMOUS):
                return DECLINED
        begin(&response.message, responder.writer.buffer, &job.question, responder._payload)
        try:
            if not write_sections(finder.nodes, <Prover>self.prover, job, &response):
                return DECLINED
        except lmdb.CorruptedError:
            return DECLINED
        self.answered += 1
        if responder._zone_counts is not None:
            responder._zone_counts.add(job.zone.count_at)
        if responder._limiter is not None and not is_within_rate(responder, self.batch, index, job, &response):
            responder._counters[COUNT_LIMITED] += 1
            if not responder._limiter.slips:
                return DROP
            responder._counters[COUNT_TRUNCATED] += 1
            truncate(&response, &job.question)
        finish(responder, self.batch, index, &job.question, &response)
        if responder._rotation is not None and response.counts[ANSWER] > 1:
            responder._rotation.apply(origin_of(job.zone), responder.writer, False)
        responder.count(response.rcode, job.question.qtype, datagram.size, datagram.source_size, False)
        return responder.writer.size


cdef inline bint has_expired(Responder responder, Zone *zone) except -1:
    if responder._options.now < zone.deadline:
        return False
    return responder._leases is None or responder._options.now >= responder._leases.deadline_of(zone.version)


cdef bint is_within_rate(Responder responder, RawBatch batch, int index, Job *job, Response *response) except -1:
    """See `Responder._within_rate`."""
    cdef Question *question = &job.question
    cdef bytes source = batch.source(index)
    cdef int kind = response.rcode << 16 | (question.qtype if response.counts[ANSWER] else 0)
    if question.cookie_size and responder._options.cookies is not None:
        if responder._options.cookies.is_valid(
            batch.packet(index), question.cookie_at, question.cookie_size, source, responder._options.wall
        ):
            return True
    cdef bytes name = question.name[: question.name_size]
    return responder._limiter.allows(source, kind, name, response.subject, <int64_t>responder._options.now)


cdef void truncate(Response *response, Question *question) noexcept:
    response.message.size = question_end(question)
    response.flags |= TC
    response.counts[ANSWER] = response.counts[AUTHORITY] = response.counts[ADDITIONAL] = 0


cdef inline int finish(Responder responder, RawBatch batch, int index, Question *question, Response *response) except -1:
    """Write the header, the question and any OPT record round the sections, in the responder's writer."""
    cdef Writer writer = responder.writer
    cdef uint8_t *out = response.message.out
    cdef size_t end = response.message.size
    memcpy(out, question.packet, question_end(question))
    set16(out + 2, QR | get16(question.packet + 2) & (RD | CD) | response.flags | response.rcode)
    set16(out + 6, response.counts[ANSWER])
    set16(out + 8, response.counts[AUTHORITY])
    set16(out + 10, response.counts[ADDITIONAL] + question.has_edns)
    writer.size = end
    if question.has_edns:
        out[end] = 0
        set16(out + end + 1, OPT)
        set16(out + end + 3, responder._payload)
        set32(out + end + 5, DO if question.dnssec else 0)
        writer.size = end + OPT_SIZE
        if question.cookie_size and responder._options.cookies is not None:
            responder._options.cookies.write(
                writer, batch.packet(index), question.cookie_at, batch.source(index), responder._options.wall
            )
        set16(out + end + 9, writer.size - end - OPT_SIZE)
    return 0
