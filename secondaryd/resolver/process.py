"""Main's side of the resolver: it starts, instructs and replaces the process."""

import itertools
import socket
import sys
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
from secondaryd.status import ResolverStatus
from secondaryd.totals import ProcessTotals

REPLY_TIMEOUT = 3.0
FIRST_PAUSE, LAST_PAUSE = 0.05, 5.0  # Before a process that died young is replaced.
_LAUNCH = "import sys; sys.path[:] = sys.argv[2:]; from secondaryd.resolver.child import main; main()"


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
        pause = FIRST_PAUSE
        while True:
            started = trio.current_time()
            with trio.CancelScope() as self._scope:
                log.error("resolver stopped", error=await self._run_process())
                self.failures += 1
                pause = FIRST_PAUSE if trio.current_time() - started > LAST_PAUSE else min(2 * pause, LAST_PAUSE)
                await trio.sleep(pause)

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

    async def _run_process(self) -> str:
        """Run a process to its end, and say how it ended."""
        try:
            ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
            with ours, theirs:
                ours.setblocking(False)
                command = [sys.executable, "-P", "-c", _LAUNCH, "secondaryd-resolver", *sys.path]
                process = await trio.lowlevel.open_process(command, stdin=theirs)
                theirs.close()
                code = await self._supervise(process, ours)
        except OSError as error:
            return f"cannot start it: {reason(error)}"
        return f"signal {-code}" if code < 0 else f"exit code {code}"

    async def _supervise(self, process: trio.Process, channel: socket.socket) -> int:
        try:
            send_call(channel, self._tag(), self._config, self._sockets)
            self._channel = channel
            log.info("resolver started", pid=process.pid)
            return await process.wait()
        finally:
            self._channel = None
            self._totals.process_ended()
            trio.lowlevel.notify_closing(channel)
            process.kill()  # It has nothing to save.
            with trio.CancelScope(shield=True):
                await process.wait()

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
