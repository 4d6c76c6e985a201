"""Plays a scenario to the refresh machine alone. A heap of events stands for the drivers, the store and the clock."""

import heapq
import itertools
import math
import struct
from functools import cache

from secondaryd.config.remotes import Remote
from secondaryd.config.zones import Zone
from secondaryd.content.errors import BrokenHistory
from secondaryd.net.address import Endpoint
from secondaryd.peers.faults import Ignored, NoConnection, PeerFault, Refusal
from secondaryd.peers.serials import SerialReply
from secondaryd.refresh import events, steps
from secondaryd.refresh.crowd import Crowd
from secondaryd.refresh.machine import Refresh
from secondaryd.store.header import Header
from secondaryd.wire.fleet import NOT_GIVEN, FleetOption
from secondaryd.wire.message import Edns, Message
from secondaryd.wire.record import Record
from tests.simulation import primaries as model
from tests.simulation.harness import Failure, Harness
from tests.simulation.rules import Copy, Violation

_TYPES = {6: model.SOA, 251: model.IXFR, 252: model.AXFR}
_MOST_STEPS = 20_000


@cache
def _config(primaries, ixfr):
    return Zone(
        primaries=tuple(Remote(name, Endpoint(name, 53), require_expire=marked) for name, marked in primaries),
        ixfr=ixfr,
    )


def _fault(reply, edns):
    if isinstance(reply.outcome, int):
        speaks_edns = edns and reply.outcome != model.FORMERR
        return Refusal("request", Message(rcode=reply.outcome, edns=Edns() if speaks_edns else None))
    return {model.DOWN: NoConnection, model.SILENCE: Ignored}.get(reply.outcome, PeerFault)(reply.outcome)


class Bare(Harness):
    name = "machine"

    def __init__(self, seed):
        super().__init__(seed)
        self.now, self._committed_at, self._heap, self._order = 0.0, 0.0, [], itertools.count()
        self._by_name = {primary.name: primary for primary in self.primaries}
        self._settings, self._machine, self._is_up = self.scenario.settings, None, True
        self._header, self._copy, self._earlier, self._waiting, self._distrusted = None, Copy(), Copy(), None, set()
        self._work, self._received, self._callers = {}, {}, []
        self._crowd = Crowd(range(100 if seed % 3 == 2 else 0), (), lambda: self.now)  # Other zones' work
        self._fleet = FleetOption(digest=0) if seed % 4 == 3 else NOT_GIVEN  # As from a secondaryd

    def run(self):
        for step in self.scenario.steps:
            self._after(step.at, None, self.play, step)
        self._after(0, None, self._start)
        try:
            self._loop()
        except Exception as error:
            raise Failure(self, error) from error

    def _loop(self):
        heap, end = self._heap, self.scenario.end
        for _ in range(_MOST_STEPS):
            next_at, wake_at = heap[0][0] if heap else math.inf, self._machine.wake_at if self._machine else math.inf
            if min(next_at, wake_at) > end:
                self.now = end
                self._look()
                if not self.referee.has_commands():
                    return
                end += 10
            elif wake_at < next_at:
                self.now = max(self.now, wake_at)
                self._tell(events.TimePassed())
            else:
                self.now, _, primary, work, function, arguments = heapq.heappop(heap)
                if self._work.get(primary) is work:
                    function(*arguments)
            self._look()
        raise Violation("Economy", "the machine never comes to rest")

    def _after(self, delay, primary, function, *arguments):
        """What is scheduled for a primary is dropped if its work is cancelled."""
        entry = self.now + delay, next(self._order), primary, self._work.get(primary), function, arguments
        heapq.heappush(self._heap, entry)

    def _look(self):
        self.see(self._copy)

    def is_current(self):
        is_served = self._machine and self._copy.deadline > self.now and not self._header.needs_transfer
        if not is_served or self._machine.newest_known() is None:
            return is_served
        is_fetching = any(primary.step is not steps.IDLE for primary in self._machine.primaries)
        is_refused = self._copy.is_held or self._copy.kept_back is not None
        return is_fetching and not is_refused and self._machine.fault() is None

    def _tell(self, event):
        if self._machine:
            for action in self._machine.on(event, self.now):
                getattr(self, f"_on_{type(action).__name__}")(*action)

    # The store

    def _stored(self):
        return events.OurCopy(self._header, self._copy.is_held, self._copy.kept_back)

    def _publish(self, version, deadline):
        soa = Record(b"\0", 6, 0, b"\0\0" + struct.pack("!5I", version.serial, *self.scenario.timers, 60))
        self._header = Header(0, deadline, self.now, 0, 0, 0, soa, version=next(self._order))
        self._earlier, self._copy = self._copy, Copy(self._header.version, version, deadline, self._copy.is_held)

    def _set_deadline(self, deadline):
        self._header, self._copy = self._header.replace(deadline=deadline), self._copy._replace(deadline=deadline)

    def _commit_time(self):
        """Commits end in the order in which they were asked for."""
        self._committed_at = max(self._committed_at + 1e-6, self.now + self.rng.choice((0.001, 0.001, 0.03, 0.3)))
        return self._committed_at - self.now

    # Steps

    def notify(self, number, serial):
        if self._machine:
            self.referee.notified(serial, self.now)
            sources = [one for one in self._machine.primaries if one.remote.name == f"p{number}"]
            self._tell(events.Notified(tuple(sources), serial))

    def command(self, whole):
        if self._machine:
            self._callers.append(caller := object())
            self.referee.command_began(caller, whole, self.now)
            self._tell(events.Commanded(caller, whole))

    def crash(self, downtime):
        if self._is_up:
            self.referee.unsettled(None, self.now)
            self._machine, self._is_up, self._callers = None, False, []
            self._work.clear()
            self._after(downtime, None, self._start)

    def reload(self, settings):
        old, self._settings = self._settings, settings
        self.referee.unsettled(settings, self.now)
        if settings._replace(harmless=old.harmless) != old:
            self._tell(events.Pausing())
        is_reset = settings.role == old.role == "member" and settings.label != old.label
        if is_reset or not settings.follows:
            self._machine = None
            for caller in self._callers[:]:
                self._on_Finish(caller, "the zone was removed or reset")
        if is_reset:
            self._header, self._copy = None, Copy()
        elif settings.role == "file":
            self._copy = self._copy._replace(is_held=False)
            self._publish(settings.file, math.inf)
        elif self._copy.deadline == math.inf:
            self._set_deadline(self.now + self.scenario.timers.expire)
        if settings.role == "absent" and self._header:
            self._header = self._header.replace(needs_transfer=True)
        if self._is_up:
            self._after(self._commit_time(), None, self._resume, settings)

    def _resume(self, settings):
        if self._is_up and settings is self._settings:
            self._start()

    def _start(self):
        settings, self._is_up = self._settings, True
        self.referee.settled(settings, self.now)
        if settings.follows:
            chosen = [self.primaries[number] for number in settings.primaries]
            config = _config(tuple((one.name, one.is_marked) for one in chosen), settings.ixfr)
            self._machine = self._machine or Refresh(config, self._stored(), self.rng.random, self._crowd)
            self._tell(events.Configured(config))

    def hold(self):
        if self._header:
            self._copy = self._copy._replace(is_held=True)
            self._tell(events.StoreChanged(self._stored()))

    def roll_back(self):
        if self._machine and self._header and self._earlier.version:
            self.referee.rolling_back()
            self._publish(self._earlier.version, self._copy.deadline)
            self.hold()

    def distrust(self, version):
        self._distrusted.add(version)

    def release(self):
        if self._copy.is_held:
            self._copy = self._copy._replace(is_held=False)
        elif self._copy.kept_back is not None and self._machine:
            self._publish(*self._waiting)
        self._tell(events.StoreChanged(self._stored()))

    # The machine's actions

    def _begin(self, primary):
        assert primary not in self._work, f"{primary} is given work while it has some"
        self._work[primary] = object()

    def _end(self, event):
        del self._work[event.primary]
        if isinstance(event, events.Answered):
            self._crowd.note_delivery(event.primary.remote)
        self._tell(event)

    def _request(self, primary, method):
        rtype = _TYPES[method.rtype]
        return self.ask(self._by_name[primary.remote.name], rtype, method.edns, self._copy.version)

    def _on_AskSerial(self, primary, method, _priority):
        if primary not in self._received or primary not in self._work:
            self._begin(primary)
        reply, holds_draft = self._request(primary, method), self._received.get(primary, (None,))[0]
        if reply.version:
            event = events.Answered(primary, SerialReply(reply.version.serial, self.now, reply.offered, self._fleet))
        else:
            event = events.Failed(primary, _fault(reply, method.edns))
        delay = model.QUERY_TIMEOUT + 1 if reply.outcome == model.SILENCE else reply.delay
        self._after(delay, primary, self._tell if holds_draft is self._work[primary] else self._end, event)

    def _on_Transfer(self, primary, method, _priority, newer_than):
        self._begin(primary)
        queued = self.rng.choice((0, 0, 0, 0.1, 2))
        self.referee.fetching(queued, self.now)
        self._after(queued, primary, self._transfer, primary, method, newer_than)

    def _transfer(self, primary, method, newer_than):
        self._tell(events.TransferStarted(primary))
        is_ixfr, ours, reply = _TYPES[method.rtype] == model.IXFR, self._copy, self._request(primary, method)
        newer_than, delay, version = ours.version.serial if is_ixfr else newer_than, reply.delay, reply.version
        word = version and SerialReply(version.serial, self.now, reply.offered, self._fleet)
        if version and newer_than is not None and not model.is_after(version.serial, newer_than):
            self._after(delay, primary, self._end, events.NothingNew(primary, word, is_ixfr))
        elif reply.outcome != model.ANSWER:
            is_quiet = reply.outcome in (model.SILENCE, model.STALL)
            wait = model.QUERY_TIMEOUT if is_ixfr and reply.outcome == model.SILENCE else model.TRANSFER_IDLE
            self._after(
                wait if is_quiet else delay, primary, self._end, events.Failed(primary, _fault(reply, method.edns))
            )
        elif is_ixfr and not (model.applied(ours.version, reply.base, version) if reply.base else version.content):
            self._after(delay, primary, self._end, events.Failed(primary, BrokenHistory("it does not fit")))
        else:
            for second in range(0, reply.trickle, 3):
                self._after(delay + second, primary, self._tell, events.TransferAdvanced(primary, 100))
            self._after(delay + reply.trickle, primary, self._receive, primary, reply, word)

    def _receive(self, primary, reply, word):
        self._received[primary] = self._work[primary], reply
        self._tell(events.TransferReceived(primary, word, self.scenario.timers.expire))

    def _on_Commit(self, primary, deadline):
        self._after(self._commit_time(), primary, self._commit, primary, self._received[primary][1], deadline)

    def _commit(self, primary, reply, deadline):
        """It has none of the real store's checks, so that a commit that the machine should have stopped is seen."""
        ours, version = self._copy.version, reply.version
        if reply.base:
            version = model.Version(version.serial, ours.content - reply.base.content | version.content)
        if ours and version in self._distrusted:
            self._waiting, self._copy = (version, deadline), self._copy._replace(kept_back=version.serial)
        else:
            self._publish(version, deadline)
        self._look()
        self._end(events.Committed(primary, self._stored()))

    def _on_Extend(self, primary, version, deadline):
        if self._header and self._header.version == version and deadline > self._header.deadline:
            self._set_deadline(deadline)

    def _on_DiscardKeptBack(self):
        self._after(self._commit_time(), None, self._discard, self._waiting)

    def _discard(self, waiting):
        if waiting is self._waiting:
            self._copy = self._copy._replace(kept_back=None)
            self._tell(events.StoreChanged(self._stored()))

    def _on_Cancel(self, primary):
        self.note("   ", primary, "is cancelled")
        self._work.pop(primary, None)

    def _on_Finish(self, caller, error):
        self.note("the command ends:", error or "success")
        self._callers.remove(caller)
        self._look()
        self.referee.command_ended(caller, error, self.now)

    def _on_Promote(self, *_):
        """There are no queues here, and no totals."""

    _on_Count = _on_Promote

    def _on_LogLine(self, level, phrase, values):
        self.note("    log:", phrase, values)


def run(seed):
    """Returns the trace. Raises Failure."""
    harness = Bare(seed)
    harness.run()
    return harness.trace
