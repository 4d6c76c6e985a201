"""One fetch: from the closest known zone, down through referrals, to an answer. No I/O."""

from typing import Final

from secondaryd.resolver.budget import Unreachable
from secondaryd.resolver.cache.entry import DELEGATION, NO_NAME, Entry
from secondaryd.resolver.local.data import special_denial
from secondaryd.resolver.machine import Task
from secondaryd.resolver.reply import ParsedReply
from secondaryd.resolver.routes import holder
from secondaryd.resolver.upstream.candidates import Candidates
from secondaryd.resolver.upstream.inquiry import ALL_TRIES, Course, Inquiry
from secondaryd.wire.constants import DNAME, NS, A
from secondaryd.wire.name import ROOT, ancestors, label_count, parent

MAX_PROBES, ONE_LABEL_PROBES = 10, 4  # RFC 9156 §2.3
PARENT_REST = 5.0  # A zone's errors send us back to its parent no more often than this (RFC 9520 §3.3).
MAX_PROBE_FAILURES = 3

# Why a zone's servers are being asked. A failure of theirs ends the fetch, unless the step has another to go to.
STARTING: Final = 0
AT_CACHED_ZONE: Final = 1  # It is the closest that the cache knows. It may have moved, so its parent is next.
SHORT_OF_GLUE: Final = 2  # The same, but some of its glue has left the cache. One failure sends us to the parent.
FETCHING_GLUE: Final = 3  # It is that parent. If it fails, the zone's remaining addresses get all their tries.
DESCENDING: Final = 4

MOVES: Final = {
    STARTING: (AT_CACHED_ZONE, SHORT_OF_GLUE, DESCENDING),
    AT_CACHED_ZONE: (DESCENDING,),
    SHORT_OF_GLUE: (FETCHING_GLUE, DESCENDING),
    FETCHING_GLUE: (DESCENDING,),
    DESCENDING: (DESCENDING,),
}


class Iteration(Task):
    """It ends with `entries`: the one that answers, then those that continue its chain.

    Each zone is shown no more of the name than it needs (RFC 9156): `_probe` is what it is being asked for.

    Only the parent's NS records lead to a zone, and they last no longer than those that led to the parent. So a zone
    that its parent has dropped cannot keep itself, or its children, alive.
    """

    def __init__(self, course: Course, name: bytes, rtype: int) -> None:
        Task.__init__(self)
        self.entries: list[Entry] | None = None
        self._course = course
        self._name = name
        self._rtype = rtype
        self._private: bytes | None = (
            course.lookup.local.kept_inside(name, course.route) if course.route.hints else None
        )
        self._step = STARTING
        self._first: Entry | None = None
        self._delegation: Entry | None = None
        self._probe = name
        self._probes = 0
        self._probe_failed = False
        self._servers: Candidates
        self._inquiry: Inquiry

    def advance(self) -> Task | None:
        if self._step == STARTING:
            return self._start()
        failure = self._inquiry.failure
        reply = self._inquiry.reply
        is_probe = self._probe != self._name
        if is_probe:
            self._servers.next_question()
        if failure is None:
            assert reply is not None
            return self._after_probe(reply) if is_probe else self._after_answer(reply)
        if not isinstance(failure, Unreachable):
            raise failure
        if self._private is not None and self._delegation is None and not is_probe:
            return self._deny(self._private)
        if is_probe and self._step != SHORT_OF_GLUE:
            self._probe_failed = True  # The whole name may be all that the servers want.
            return self._ask(self._name)
        return self._go_back(failure)

    def _start(self) -> Task | None:
        course = self._course
        is_priming = course.budget.renews is not None and course.budget.renews == (self._name, self._rtype) == (
            ROOT,
            NS,
        )
        first = self._first = None if is_priming else course.closest(holder(self._name, self._rtype))
        if first is None or first.name == ROOT or first.is_served or first.key in course.budget.seen or course.avoid:
            return self._visit(DESCENDING, first)
        return self._visit(SHORT_OF_GLUE if course.addresses().has_lost(first.glue) else AT_CACHED_ZONE, first)

    def _go_back(self, failure: Unreachable) -> Task | None:
        course = self._course
        first = self._first
        if self._step == FETCHING_GLUE:
            return self._visit(DESCENDING, first)
        if self._step == DESCENDING or first is None:
            raise failure
        may_ask_parent = first.key not in course.budget.seen and not (
            failure.heard and course.lookup.cache.now() < first.stored + PARENT_REST
        )
        if may_ask_parent:
            step = FETCHING_GLUE if self._step == SHORT_OF_GLUE else DESCENDING
            return self._visit(step, course.closest(parent(first.name)))
        if self._step == SHORT_OF_GLUE:
            return self._visit(DESCENDING, first)
        raise failure

    def _visit(self, step: int, delegation: Entry | None) -> Task | None:
        """Turn to a zone. This is the only move from one step to another."""
        assert step in MOVES[self._step], f"step {self._step} cannot become {step}"
        if self._private is not None and delegation is not None and len(delegation.name) < len(self._private):
            return self._deny(self._private)
        self._step = step
        self._delegation = delegation
        self._servers = self._course.candidates(delegation, self._name, self._private is None)
        self._probe_failed = False
        return self._ask(self._probe_below(self._servers.zone))

    def _deny(self, zone: bytes) -> Task | None:
        """The root on this machine does not have the private zone, and nobody else may hear of the name."""
        self.entries = [special_denial(zone, self._name, self._rtype, self._course.lookup.cache.now())]
        return None

    def _ask(self, name: bytes) -> Task:
        self._probe = name
        is_probe = name != self._name
        max_failures = MAX_PROBE_FAILURES if is_probe else ALL_TRIES
        if self._step == SHORT_OF_GLUE:
            max_failures = 1
        self._inquiry = Inquiry(self._course, self._servers, name, A if is_probe else self._rtype, max_failures)
        return self._inquiry

    def _after_probe(self, reply: ParsedReply) -> Task | None:
        first = reply.entries[0]
        if first.slot in (NO_NAME, DNAME) or reply.is_empty:
            return self._ask(self._name)  # Some servers deny empty non-terminals, so only the whole name settles it.
        first = self._keep(reply)
        if first.slot == DELEGATION:
            return self._visit(DESCENDING, first)
        return self._ask(self._probe_below(self._probe))

    def _after_answer(self, reply: ParsedReply) -> Task | None:
        if self._probe_failed:
            self._course.client.history.needs_whole_names(self._servers.zone)
        first = self._keep(reply)
        if first.slot == DELEGATION:
            return self._visit(DESCENDING, first)
        self.entries = reply.entries
        return None

    def _probe_below(self, last: bytes) -> bytes:
        """The next name to show the zone's servers. Names that they are known to hold are skipped."""
        course = self._course
        zone = self._servers.zone
        if course.route.forwards or not course.lookup.settings.minimise:
            return self._name
        while True:
            last = self._next_probe(last)
            if last == self._name or not course.client.history.minimises(zone):
                return self._name
            known = course.lookup.get(last, A, course.budget)
            if known is None or known.zone != zone:
                return last

    def _next_probe(self, last: bytes) -> bytes:
        hidden = label_count(self._name) - label_count(last)
        self._probes += 1
        step = 1 if self._probes <= ONE_LABEL_PROBES else max(hidden // max(MAX_PROBES - self._probes + 1, 1), 1)
        return self._name if hidden <= step else ancestors(self._name)[hidden - step]

    def _keep(self, reply: ParsedReply) -> Entry:
        """Offer the reply's entries to the cache, and give the first."""
        lookup = self._course.lookup
        budget = self._course.budget
        entries = reply.entries
        for index in range(len(entries)):
            entry = entries[index]
            if entry.slot == DELEGATION and self._delegation is not None and self._delegation.name != ROOT:
                entry.expires = min(entry.expires, self._delegation.expires)
            if self._course.route.referral is not None:
                lookup.make_room(self._course.route, entry)
            entry = lookup.cache.offer(lookup.settled(entry), budget.began, reply.version, entry.key == budget.renews)
            entries[index] = entry
            budget.seen[entry.key] = entry
        return entries[0]
