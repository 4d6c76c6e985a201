"""Questions that wait for other servers, and the bound on them."""

from collections import OrderedDict
from collections.abc import Awaitable

import trio

from secondaryd import log
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.inline import INLINE_TIME
from secondaryd.resolver.request import Request
from secondaryd.resolver.serving.responses import ResponseSettings, bare_reply, render
from secondaryd.wire.constants import CD, RA, SERVFAIL
from secondaryd.wire.ede import EDE_OTHER, extended_error
from secondaryd.wire.message import Question

# A question that has waited this long is stuck on a slow server, and gives way when there is no room. So a flood
# of names under one dead zone does not shut out the names that resolve at once. Only one in a task can be cancelled.
MIN_WAIT = INLINE_TIME
_BUSY = extended_error(EDE_OTHER, "too many questions are waiting")


class QuestionLimit:
    """`overloaded` counts the questions that were turned away or had to give way."""

    def __init__(self, limit: int) -> None:
        self.overloaded = 0
        self._limit = limit
        self._waiting: OrderedDict[PendingQuestion, None] = OrderedDict()

    def reconfigure(self, limit: int) -> None:
        self._limit = limit

    def enter(self, question: "PendingQuestion") -> bool:
        if len(self._waiting) >= self._limit:
            oldest = next(iter(self._waiting))
            if question.since - oldest.since < MIN_WAIT:
                return False
            oldest.scope().cancel()
            self.leave(oldest)
        self._waiting[question] = None
        return True

    def leave(self, question: "PendingQuestion") -> None:
        self._waiting.pop(question, None)

    def refuse(self, request: Request) -> bytes:
        self.overloaded += 1
        return request.reply(SERVFAIL, _BUSY, flags=RA)


class PendingQuestion:
    """Call it to await the response in a task. Or else start `respond` inline, with `guard` for when it moves."""

    def __init__(
        self,
        request: Request,
        question: Question,
        engine: Engine,
        settings: ResponseSettings,
        limit: QuestionLimit,
        now: float,
    ) -> None:
        self.since = now
        self._request = request
        self._question = question
        self._engine = engine
        self._settings = settings
        self._limit = limit
        self._scope: trio.CancelScope | None = None

    def __call__(self) -> Awaitable[bytes]:
        return self.guard(self.respond())

    def scope(self) -> trio.CancelScope:
        """It is cancelled if the question has to give way."""
        self._scope = self._scope or trio.CancelScope()
        return self._scope

    async def respond(self) -> bytes:
        request, question = self._request, self._question
        try:
            result = await self._engine.fetch(question.name, question.rtype, request.message.flags & CD != 0)
            return request.signed(render(request, question, result, self._settings))
        except Exception:
            log.bug("resolver", client=request.client.host)
            return bare_reply(request.wire, SERVFAIL)
        finally:
            self._limit.leave(self)

    async def guard(self, response: Awaitable[bytes]) -> bytes:
        with self.scope():
            return await response
        return self._limit.refuse(self._request)
