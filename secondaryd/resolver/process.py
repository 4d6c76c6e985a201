"""Main's side of the resolver: it starts, instructs and replaces the process."""

import itertools
import socket
from collections.abc import Mapping
from contextlib import suppress

import msgspec
import trio

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.errors import SecondarydError, reason
from secondaryd.resolver.config import Listener, ResolverConfig, resolver_config
from secondaryd.resolver.parent import MAX_LISTENERS, MAX_REPLY, TAG_SIZE, send_call, send_query
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.runtime.child import FIRST_PAUSE, LONGEST_PAUSE, Child
from secondaryd.status import ResolverStatus
from secondaryd.totals import ProcessTotals

REPLY_TIMEOUT = 3.0
SOUND_AFTER = 5.0  # Seconds of life. A process that dies sooner is replaced only after a pause.


def prepare(config: Config) -> ResolverConfig:
    """Read the resolver's files. Raises SecondarydError."""
    prepared = resolver_config(config)
    if len(prepared.listeners) > MAX_LISTENERS:
        raise SecondarydError(f"the resolver can have at most {MAX_LISTENERS} listening sockets")
    return prepared


class ResolverProcess:
    """The sockets stay the caller's, so queries wait in them while the process is replaced."""

    def __init__(
        self, config: ResolverConfig, sockets: Mapping[Listener, socket.socket], totals: ProcessTotals
    ) -> None:
        self._config, self._sockets, self._totals = config, sockets, totals
        self._channel: socket.socket | None = None
        self._asking = trio.Lock()
        self._tags = itertools.count()
        self._scope = trio.CancelScope()
        self.failures = 0

    async def run(self) -> None:
        child = None
        while True:
            with trio.CancelScope() as self._scope:
                try:
                    child = Child("secondaryd.resolver.child:main", "secondaryd-resolver", replaces=child)
                    status = await self._supervise(child)
                    error = f"signal {-status}" if status < 0 else f"exit code {status}"
                except OSError as failure:
                    error = f"cannot start it: {reason(failure)}"
                log.error("resolver stopped", error=error)
                self.failures += 1
                await trio.sleep(max(FIRST_PAUSE, child.pause_before_replacement()) if child else LONGEST_PAUSE)

    async def reconfigure(self, config: ResolverConfig, sockets: Mapping[Listener, socket.socket]) -> None:
        """The cache is kept."""
        self._config, self._sockets = config, sockets
        if self._channel:
            try:
                send_call(self._channel, self._tag(), self._config, self._sockets)
            except OSError as error:
                log.error("resolver stopped", error=f"it does not take its configuration: {reason(error)}")
                self._scope.cancel()
            else:
                await self.status()  # It replies in order, so the new settings are then in force.

    async def stop_listening(self) -> None:
        """It still answers the questions that it has taken, and serves its open connections."""
        await self.reconfigure(self._config, {})

    async def status(self) -> ResolverStatus:
        if reply := await self._ask(None):
            status = msgspec.msgpack.decode(reply, type=ResolverStatus)
            status.counters = self._totals.with_report(status.counters)
            return status
        return ResolverStatus(listen=self._config.addresses, responding=False)

    async def list_cache(self, query: CacheQuery) -> CachePage:
        """Raises SecondarydError."""
        if reply := await self._ask(query):
            return msgspec.msgpack.decode(reply, type=CachePage)
        raise SecondarydError("the resolver does not respond")

    async def _ask(self, query: CacheQuery | None) -> bytes | None:
        with trio.move_on_after(REPLY_TIMEOUT), suppress(OSError, trio.ClosedResourceError):
            async with self._asking:
                if channel := self._channel:
                    send_query(channel, tag := self._tag(), query)
                    if (reply := await _reply_to(tag, channel)) and channel is self._channel:
                        return reply
        return None

    async def _supervise(self, child: Child) -> int:
        """Feed a process until it ends, and return its exit status."""
        started = trio.current_time()
        try:
            child.link.setblocking(False)
            send_call(child.link, self._tag(), self._config, self._sockets)
            self._channel = child.link
            log.info("resolver started", pid=child.pid)
            await child.ended()
        except BaseException:
            child.kill()  # It has nothing to save.
            raise
        finally:
            self._channel = None
            self._totals.process_ended()
            trio.lowlevel.notify_closing(child.link)
            child.is_sound = trio.current_time() - started > SOUND_AFTER
            status = child.reap()
        return status

    def _tag(self) -> bytes:
        return next(self._tags).to_bytes(TAG_SIZE)


async def _reply_to(tag: bytes, channel: socket.socket) -> bytes | None:
    """Replies to calls that nobody waits for are skipped."""
    while channel.fileno() >= 0:
        await trio.lowlevel.wait_readable(channel)
        if not (reply := channel.recv(MAX_REPLY)):
            break
        if reply.startswith(tag):
            return reply[TAG_SIZE:]
    return None
