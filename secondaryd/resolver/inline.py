"""Running questions without a trio task, for as long as all that they wait for is a datagram.

A task with its cancel scopes costs more than the rest of a cache miss together, and most misses are a query or two
over UDP. So a question's coroutine starts here, and moves into a task only when it has to. It is the same coroutine
either way. The one rule is that code which may run inline awaits `ensure_task` before it uses a cancel scope or
awaits anything of trio's.

System calls are made in bursts, apart from the rest of the work. That keeps the processor's caches warm, and wakes
whoever gets our datagrams once for many.
"""

import math
import select
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import Any, Protocol

import trio

INLINE_TIME = 0.25  # A question that is still waiting after this long moves into a task, where it can time out.
_BATCH = 64
Guard = Callable[[Awaitable[bytes]], Awaitable[bytes]]


class DatagramExchange(Protocol):
    """What an inline coroutine yields. It is resumed when the exchange is over, or when it has moved into a task."""

    def send(self) -> int:
        """The descriptor to watch, or -1 if the exchange is over."""

    def receive(self) -> bool:
        """Whether the exchange is over, and its descriptor closed."""


class Suspension:
    """Awaiting it hands an exchange to the runner, or else None to ask for a task."""

    def __init__(self, exchange: DatagramExchange | None) -> None:
        self._exchange = exchange

    def __await__(self) -> Generator[DatagramExchange | None, None, None]:
        yield self._exchange


class _InlineQuestion:
    def __init__(
        self, coroutine: Coroutine[Any, Any, bytes], guard: Guard, deliver: Callable[[bytes], None], until: float
    ) -> None:
        self.coroutine = coroutine
        self.guard = guard
        self.deliver = deliver
        self.until = until
        self.exchange: Any = None
        self.fd = -1
        self.response = b""

    def __await__(self) -> Generator[Any, Any, bytes]:
        """Go on with the coroutine, which `await` alone would refuse as it has begun."""
        sent: Any = None
        resume: Callable[[Any], Any] = self.coroutine.send
        while True:
            try:
                request = resume(sent)
            except StopIteration as end:
                response: bytes = end.value
                return response
            try:
                sent, resume = (yield request), self.coroutine.send
            except BaseException as error:
                sent, resume = error, self.coroutine.throw

    async def finish(self) -> None:
        self.deliver(await self.guard(self))


class InlineRunner:
    """`inline` says whether the code that is running now is outside a task of its own."""

    def __init__(self) -> None:
        self.inline = False
        self._oldest_first: dict[_InlineQuestion, None] = {}
        self._by_fd: dict[int, _InlineQuestion] = {}
        self._unsent: list[_InlineQuestion] = []
        self._answered: list[_InlineQuestion] = []
        self._timer = trio.CancelScope()

    async def run(self, *, task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED) -> None:
        """It must have started before `start` is called."""
        with select.epoll() as self._poller:
            async with trio.open_nursery() as self._nursery:
                task_status.started()
                try:
                    while True:
                        with trio.move_on_at(self._next_timeout()) as self._timer:
                            await trio.lowlevel.wait_readable(self._poller)
                        self._receive()
                        self._move_overdue(trio.current_time())
                finally:
                    for question in self._oldest_first:
                        question.coroutine.close()

    def start(
        self, coroutine: Coroutine[Any, Any, bytes], guard: Guard, deliver: Callable[[bytes], None], now: float
    ) -> None:
        """`deliver` gets the coroutine's result. If it moves into a task, `guard` is what awaits the rest of it.

        Call `flush` after starting a batch of questions, and before awaiting anything.
        """
        question = _InlineQuestion(coroutine, guard, deliver, now + INLINE_TIME)
        if not self._oldest_first:
            self._timer.deadline = question.until
        self._oldest_first[question] = None
        self._step(question)

    def flush(self) -> None:
        """Send the queries and the responses that are ready."""
        while self._unsent:
            unsent, self._unsent = self._unsent, []
            for question in unsent:
                self._send(question)
        answered, self._answered = self._answered, []
        for question in answered:
            question.deliver(question.response)

    async def ensure_task(self) -> None:
        if self.inline:
            await Suspension(None)

    def _next_timeout(self) -> float:
        for question in self._oldest_first:
            return question.until
        return math.inf

    def _send(self, question: _InlineQuestion) -> None:
        question.fd = question.exchange.send()
        if question.fd < 0:
            self._step(question)
            return
        try:
            self._poller.register(question.fd, select.EPOLLIN)  # Closing the socket takes it out again.
        except OSError:
            self._move_into_task(question)
        else:
            self._by_fd[question.fd] = question

    def _receive(self) -> None:
        ready = []
        for fd, _ in self._poller.poll(0, _BATCH):
            question = self._by_fd[fd]
            if question.exchange.receive():
                del self._by_fd[fd]
                ready.append(question)
        for question in ready:
            self._step(question)
        self.flush()

    def _move_overdue(self, now: float) -> None:
        overdue = []
        for question in self._oldest_first:
            if question.until > now:
                break
            overdue.append(question)
        for question in overdue:
            del self._by_fd[question.fd]
            self._poller.unregister(question.fd)
            self._move_into_task(question)

    def _step(self, question: _InlineQuestion) -> None:
        self.inline = True
        try:
            question.exchange = question.coroutine.send(None)
        except StopIteration as end:
            question.response = end.value
            del self._oldest_first[question]
            self._answered.append(question)
            return
        finally:
            self.inline = False
        if question.exchange is None:
            self._move_into_task(question)
        else:
            self._unsent.append(question)

    def _move_into_task(self, question: _InlineQuestion) -> None:
        del self._oldest_first[question]
        self._nursery.start_soon(question.finish)
