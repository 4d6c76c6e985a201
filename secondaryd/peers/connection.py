"""One TCP or TLS connection to a peer, which carries a batch of requests at a time (RFC 7766, RFC 9103 §6)."""

import math
from collections.abc import Awaitable, Callable
from typing import Any, Protocol, TypeVar

import trio

from secondaryd import log
from secondaryd.errors import InternalError, SecondarydError
from secondaryd.net.exchange import random_id, why_broken
from secondaryd.net.plain import keep_reading, send_at_once
from secondaryd.net.stream import hang_up
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.faults import Ignored, NoConnection, PeerFault
from secondaryd.peers.route import Route
from secondaryd.wire.framing import framed, split_frames

IDLE_TIME = 2.0
REUSE_TIMEOUT = 1.0  # Some servers keep a connection open but never read a second request from it.
SLOWER_BY = 4  # A busy server gets so many times as long as it took for the last batch,
LONGEST_REUSE_TIMEOUT = 4.0  # up to this.
TICK = 0.5
_READ_SIZE = 1 << 17
_TLS_HINT = "; it may want a client certificate that it trusts"  # In TLS 1.3 it says so only after the handshake.

T = TypeVar("T")


class StreamRequest(Protocol):
    """An SOA query or a transfer. If none of its reply has come, it may be begun again on another connection."""

    priority: Priority
    route: Route

    def begin(self, ident: int) -> bytes:
        """The message to send, with this ID."""

    async def feed(self, message: bytes) -> bool:
        """Take one message, and return whether the request is over. Raises SecondarydError."""

    def check(self, quiet: float, *, is_crowded: bool) -> None:
        """Raise SecondarydError if it has waited too long. Nothing has come for `quiet` seconds."""

    def finish(self) -> None:
        """Called once `feed` has said that it is over, and its place has been given up."""

    def fail(self, cause: SecondarydError) -> None: ...

    def leaves_nothing_unread(self) -> bool: ...


class ConnectionOwner(Protocol):
    """The pool, as a connection sees it."""

    async def connect(self, route: Route) -> trio.abc.Stream: ...

    def is_crowded(self) -> bool: ...

    def reads_every_request(self) -> bool:
        """Whether the peer is known to."""

    def ended(self, request: StreamRequest, cause: SecondarydError | None) -> None: ...

    def send_again(self, request: StreamRequest, *, was_pipelined: bool) -> None: ...

    def became_idle(self, connection: "PeerConnection", waited: float | None) -> None:
        """The last of a batch ended `waited` seconds after the first. It is None for a lone request."""

    def closed(self, connection: "PeerConnection") -> None: ...


class _Sent:
    __slots__ = ("has_begun", "heard_at", "request")

    def __init__(self, request: StreamRequest, now: float) -> None:
        self.request = request
        self.heard_at = now
        self.has_begun = False


class PeerConnection:
    """Only the first request on a connection can be blamed for silence or a hang-up. Later ones are sent again."""

    def __init__(self, owner: ConnectionOwner, batch: list[StreamRequest]) -> None:
        self._owner = owner
        self.route = batch[0].route
        self._first: StreamRequest | None = batch[0]
        self._unsent = batch
        self._sent: dict[int, _Sent] = {}
        self._stream: trio.abc.Stream | None = None
        self._unwritten = b""  # Of the requests in `_sent`
        self._abandoned: set[int] = set()
        self._next_id = random_id()
        self._batch_size = len(batch)
        self._first_ended_at = math.inf
        self._reuse_timeout = REUSE_TIMEOUT
        self._has_work = trio.Event()
        self._scope = trio.CancelScope()
        self.is_reused = False

    def assign(self, batch: list[StreamRequest]) -> None:
        """Only while it is idle."""
        self._unsent = batch
        self.is_reused = True
        self._has_work.set()

    def begin_batch(self) -> None:
        """Send what has been assigned, if that needs no wait. The connection's task would do it a turn later."""
        if self._stream and self._unsent:
            self._unwritten = send_at_once(self._stream, self._frames())

    def abandon(self, request: StreamRequest) -> None:
        """The peer cannot be told to stop, so the connection ends once it has no other request."""
        if request in self._unsent:
            self._unsent.remove(request)
        for ident in [ident for ident, sent in self._sent.items() if sent.request is request]:
            del self._sent[ident]
            self._abandoned.add(ident)
        if not self._sent and not self._unsent:
            self.close()

    def close(self) -> None:
        self._scope.cancel()

    async def run(self) -> None:
        cause = SecondarydError("the connection was closed")
        try:
            with self._scope:
                self._stream = await self._connect()
                keep_reading(self._stream)
                await self._converse(self._stream)
        except SecondarydError as error:
            cause = error
        except Exception:
            log.bug("transfer")
            cause = InternalError()
        finally:
            self._owner.closed(self)
            if self._stream:
                await hang_up(self._stream)
        self._give_up(cause)

    async def _connect(self) -> trio.abc.Stream:
        try:
            stream = await self._owner.connect(self.route)
        except SecondarydError as error:
            raise NoConnection.like(error) from None
        return stream

    async def _converse(self, stream: trio.abc.Stream) -> None:
        while self._unsent or self._sent:
            began = trio.current_time()
            if not await self._exchange(stream) or self._abandoned:
                return
            now = trio.current_time()
            self._reuse_timeout = max(REUSE_TIMEOUT, min(SLOWER_BY * (now - began), LONGEST_REUSE_TIMEOUT))
            self._has_work = trio.Event()
            self._first = None
            self._owner.became_idle(self, now - self._first_ended_at if self._batch_size > 1 else None)
            if not self._unsent:
                with trio.move_on_after(IDLE_TIME):
                    await self._has_work.wait()

    async def _exchange(self, stream: trio.abc.Stream) -> bool:
        """Send the batch and read its replies. Returns whether the connection can be used again."""
        self.begin_batch()
        if self._unwritten:
            await self._attempt(stream.send_all, self._unwritten, 10 * REUSE_TIMEOUT)
        received, check_at = b"", trio.current_time() + TICK
        while self._sent:
            chunk = await self._attempt(stream.receive_some, _READ_SIZE, TICK)
            if chunk is not None:
                if not chunk:
                    raise self._hangup("the connection closed")
                messages, received = split_frames(received + chunk)
                for message in messages:
                    await self._deliver(message)
                self._note_partial_message(received)
            if (now := trio.current_time()) >= check_at:
                self._check(now)
                check_at = now + TICK / 2
        return not received

    def _frames(self) -> bytes:
        now = trio.current_time()
        self._batch_size = len(self._unsent)
        self._first_ended_at = math.inf
        messages = []
        while self._unsent:
            request = self._unsent.pop(0)
            ident = self._next_id
            self._next_id = ident + 1 & 0xFFFF
            self._sent[ident] = _Sent(request, now)
            messages.append(request.begin(ident))
        return framed(messages)

    async def _attempt(self, operation: Callable[[Any], Awaitable[T]], argument: object, timeout: float) -> T | None:
        """None if the time runs out."""
        try:
            with trio.move_on_after(timeout):
                return await operation(argument)
        except (OSError, trio.BrokenResourceError) as error:
            raise self._hangup(f"the connection broke ({why_broken(error)})") from None
        return None

    def _hangup(self, why: str) -> PeerFault:
        if any(sent.has_begun for sent in self._sent.values()):
            return PeerFault(f"{why} before the final SOA")
        hint = _TLS_HINT if self.route.transport == "xot" else ""
        return Ignored(f"{why} before the reply{hint}")

    def _recipient(self, message: bytes) -> int | None:
        """Some servers give only a transfer's first message the request's ID.

        If no reply has begun, a message with another ID may be left over from an earlier one. That ends the connection.
        """
        if (ident := int.from_bytes(message[:2])) in self._sent:
            return ident
        if ident in self._abandoned or not self._sent:
            self._abandoned.add(ident)
            return None
        ident = next((ident for ident, sent in self._sent.items() if sent.has_begun), next(iter(self._sent)))
        if self._may_go_again(self._sent[ident]):
            raise PeerFault("it sent a message that is not a reply to our request")
        return ident

    def _note_partial_message(self, received: bytes) -> None:
        """On a slow link one message can take longer than a request may stay quiet."""
        if len(received) > 4 and (sent := self._sent.get(int.from_bytes(received[2:4]))):
            sent.heard_at = trio.current_time()

    async def _deliver(self, message: bytes) -> None:
        if (ident := self._recipient(message)) is None:
            return
        sent = self._sent[ident]
        sent.has_begun = True
        try:
            is_over = await sent.request.feed(message)
        except SecondarydError as error:
            self._end(ident, error)
        else:
            sent.heard_at = trio.current_time()
            if is_over:
                self._end(ident, None)

    def _end(self, ident: int, cause: SecondarydError | None) -> None:
        if sent := self._sent.pop(ident, None):
            if self._first_ended_at == math.inf:
                self._first_ended_at = trio.current_time()
            if not sent.request.leaves_nothing_unread():
                self._abandoned.add(ident)
            self._owner.ended(sent.request, cause)

    def _check(self, now: float) -> None:
        is_one_under_way = any(sent.has_begun for sent in self._sent.values())
        is_only_slow = self._owner.reads_every_request() and not is_one_under_way
        timeout = LONGEST_REUSE_TIMEOUT if is_only_slow else self._reuse_timeout
        for ident, sent in list(self._sent.items()):
            if ident not in self._sent:
                continue
            if self._may_go_again(sent) and now - sent.heard_at >= timeout:
                del self._sent[ident]
                self._abandoned.add(ident)
                self._owner.send_again(sent.request, was_pipelined=self._batch_size > 1)
                continue
            try:
                sent.request.check(now - sent.heard_at, is_crowded=self._owner.is_crowded())
            except SecondarydError as error:
                self._end(ident, error)

    def _may_go_again(self, sent: _Sent) -> bool:
        return sent.request is not self._first and not sent.has_begun

    def _give_up(self, cause: SecondarydError) -> None:
        while self._sent or self._unsent:
            sent = self._sent.pop(next(iter(self._sent))) if self._sent else _Sent(self._unsent.pop(0), -math.inf)
            if self._may_go_again(sent):
                self._owner.send_again(sent.request, was_pipelined=self._batch_size > 1)
            else:
                self._owner.ended(sent.request, cause)
