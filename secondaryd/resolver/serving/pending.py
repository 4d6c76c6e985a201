"""Questions that wait for other servers, and the bound on them."""

from collections import OrderedDict

import trio

from secondaryd import log
from secondaryd.resolver.engine.resolution import Resolution
from secondaryd.resolver.machine import TaskStack
from secondaryd.resolver.pump import Channel, Pump
from secondaryd.resolver.request import Request
from secondaryd.resolver.serving.meter import Meter
from secondaryd.resolver.serving.responses import ResponseSettings, bare_reply, render
from secondaryd.wire.constants import RA, SERVFAIL
from secondaryd.wire.ede import EDE_OTHER, extended_error
from secondaryd.wire.message import Question

# A question that has waited this long is stuck on a slow server, and gives way when there is no room. So a flood
# of names under one dead zone does not shut out the names that resolve at once.
MIN_WAIT = 0.25
_BUSY = extended_error(EDE_OTHER, "too many questions are waiting")


class Recipient(Channel):
    """Where responses go that were not ready at once."""

    def deliver(self, query: bytes, response: bytes | None, address: object) -> None:
        """`address` is what it gave with the question."""
        raise NotImplementedError


class _Caller(Recipient):
    def __init__(self, pump: Pump) -> None:
        Recipient.__init__(self)
        self.response: bytes | None = None
        self.done = trio.Event()
        self._pump = pump

    def deliver(self, query: bytes, response: bytes | None, address: object) -> None:
        self.response = response
        self.done.set()
        self._pump.yield_soon()


class QuestionLimit:
    """`overloaded` counts the questions that were turned away or had to give way."""

    def __init__(self, pump: Pump, meter: Meter) -> None:
        self.pump = pump
        self.meter = meter
        self.overloaded = 0
        self._limit = 0
        self._waiting: OrderedDict[PendingQuestion, None] = OrderedDict()

    def reconfigure(self, limit: int) -> None:
        self._limit = limit

    def enter(self, question: "PendingQuestion") -> bool:
        if len(self._waiting) >= self._limit:
            oldest = next(iter(self._waiting))
            if question.since - oldest.since < MIN_WAIT:
                return False
            oldest.give_way()
        self._waiting[question] = None
        return True

    def leave(self, question: "PendingQuestion") -> None:
        self._waiting.pop(question, None)

    def refuse(self, request: Request) -> bytes:
        self.overloaded += 1
        return request.reply(SERVFAIL, _BUSY, flags=RA)


class PendingQuestion(TaskStack):
    """Either `start` it, or call it and await the response."""

    def __init__(
        self,
        request: Request,
        question: Question,
        resolution: Resolution,
        settings: ResponseSettings,
        limit: QuestionLimit,
        now: float,
    ) -> None:
        TaskStack.__init__(self, resolution)
        self.since = now
        self._request = request
        self._question = question
        self._resolution = resolution
        self._settings = settings
        self._limit = limit
        self._recipient: Recipient
        self._address: object = None

    def start(self, recipient: Recipient, address: object) -> None:
        """The pump must be drained afterwards."""
        self._recipient = recipient
        self._address = address
        if self._limit.enter(self):
            self._limit.pump.machine.start(self)
        else:
            self._respond(self._limit.refuse(self._request))

    async def __call__(self) -> bytes | None:
        caller = _Caller(self._limit.pump)
        self.start(caller, None)
        self._limit.pump.drain()
        await caller.done.wait()
        return caller.response

    def finish(self) -> None:
        request = self._request
        try:
            response = request.sign(render(request, self._question, self._resolution.outcome(), self._settings))
        except Exception:
            log.bug("resolver", client=request.client.host)
            response = bare_reply(request.wire, SERVFAIL)
        self._respond(response)

    def give_way(self) -> None:
        self._limit.pump.machine.cancel(self)
        self._respond(self._limit.refuse(self._request))

    def _respond(self, response: bytes) -> None:
        self._limit.leave(self)
        self._limit.meter.count_since(response, self.since)
        self._recipient.deliver(self._request.wire, response, self._address)
