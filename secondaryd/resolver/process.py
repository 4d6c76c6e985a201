"""Main's side of the resolver: it starts, instructs and replaces the process."""

import itertools
import socket
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import msgspec
import trio

from secondaryd import log
from secondaryd.config.schema import Config
from secondaryd.errors import SecondarydError, reason
from secondaryd.resolver.config import Listener, ResolverConfig, resolver_config
from secondaryd.resolver.parent import (
    MAX_LISTENERS,
    MAX_REPLY,
    TAG_SIZE,
    Configure,
    FlushOrder,
    LoadCache,
    Order,
    SaveCache,
    send_call,
)
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.runtime.child import FIRST_PAUSE, LONGEST_PAUSE, Child
from secondaryd.status import ResolverStatus
from secondaryd.totals import ProcessTotals
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Expire, Scope
from secondaryd.wire.name import ROOT

REPLY_TIMEOUT = 3.0
MAX_UNSENT = 10_000
TIME_TO_SAVE = 10.0
TIME_TO_LOAD = 30.0
SOUND_AFTER = 5.0  # Seconds of life. A process that dies sooner is replaced only after a pause.


def prepare(config: Config) -> ResolverConfig:
    """Read the resolver's files. Raises SecondarydError."""
    prepared = resolver_config(config)
    if len(prepared.listeners) > MAX_LISTENERS:
        raise SecondarydError(f"the resolver can have at most {MAX_LISTENERS} listening sockets")
    return prepared


class Launch(NamedTuple):
    """How to start the process. `entry` calls `child.main`, whose `attach` is given `inherited`."""

    entry: str
    descriptors: tuple[int, ...]
    inherited: object


class ResolverProcess:
    """The sockets stay the caller's, so queries wait in them while the process is replaced."""

    def __init__(
        self, config: ResolverConfig, sockets: Mapping[Listener, socket.socket], totals: ProcessTotals, launch: Launch
    ) -> None:
        self._launch = launch
        self._config, self._sockets, self._totals = config, sockets, totals
        self._channel: socket.socket | None = None
        self._asking = trio.Lock()
        self._tags = itertools.count()
        self._scope = trio.CancelScope()
        self._unsent: list[Expire] = []
        self._has_unsent = trio.Event()
        self.failures = 0

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_flushed)
            await self._keep_running()

    async def _keep_running(self) -> None:
        child = None
        while True:
            with trio.CancelScope() as self._scope:
                try:
                    child = Child(self._launch.entry, "secondaryd-resolver", self._launch.descriptors, replaces=child)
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
                self._configure(self._channel)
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
            self._add_earlier(status)
            return status
        return ResolverStatus(listen=self._config.addresses, responding=False)

    async def list_cache(self, query: CacheQuery) -> CachePage:
        """Raises SecondarydError."""
        if reply := await self._ask(query):
            return msgspec.msgpack.decode(reply, type=CachePage)
        raise SecondarydError("the resolver does not respond")

    async def expire(self, expiries: list[Expire]) -> bool:
        """Whether it has confirmed."""
        return await self._ask(FlushOrder(expiries)) is not None

    def expire_soon(self, expiries: list[Expire]) -> None:
        """They are sent again until they are confirmed. Too many become one for the whole cache."""
        self._unsent += expiries
        if len(self._unsent) > MAX_UNSENT:
            self._unsent = [Expire(ROOT, SOA, Scope.SUBTREE)]
        self._has_unsent.set()

    async def save_cache(self, descriptor: int) -> None:
        """Have it write its cache to a file, for a successor. It accepts no EXPIRE message after that."""
        await self._send_unsent()
        if not self._unsent:
            await self._ask(SaveCache(TIME_TO_SAVE), [descriptor], TIME_TO_SAVE + REPLY_TIMEOUT)

    async def load_cache(self, descriptor: int) -> None:
        await self._ask(LoadCache(), [descriptor], TIME_TO_LOAD)

    async def _keep_flushed(self) -> None:
        while True:
            await self._has_unsent.wait()
            self._has_unsent = trio.Event()
            await self._send_unsent()
            if self._unsent:
                self._has_unsent.set()
                await trio.sleep(FIRST_PAUSE)

    async def _send_unsent(self) -> None:
        expiries, self._unsent = self._unsent, []
        if expiries and not await self.expire(expiries):
            self.expire_soon(expiries)

    def _configure(self, channel: socket.socket) -> None:
        order = Configure(self._config, list(self._sockets), self._launch.inherited)
        send_call(channel, self._tag(), order, [sock.fileno() for sock in self._sockets.values()])

    def _add_earlier(self, status: ResolverStatus) -> None:
        """Counts include those of the processes that this one replaced."""
        time = {"sum": status.latency_microseconds}
        groups = {"counter": status.counters, "rcode": status.rcodes, "latency": status.latency, "time": time}
        report = {f"{group} {name}": count for group, counts in groups.items() for name, count in counts.items()}
        for key, count in self._totals.with_report(report).items():
            group, _, name = key.partition(" ")
            groups[group][name] = count
        status.latency_microseconds = time["sum"]

    async def _ask(self, order: Order, descriptors: Sequence[int] = (), timeout: float = REPLY_TIMEOUT) -> bytes | None:
        with trio.move_on_after(timeout), suppress(OSError, trio.ClosedResourceError):
            async with self._asking:
                if channel := self._channel:
                    send_call(channel, tag := self._tag(), order, descriptors)
                    if (reply := await _reply_to(tag, channel)) and channel is self._channel:
                        return reply
        return None

    async def _supervise(self, child: Child) -> int:
        """Feed a process until it ends, and return its exit status."""
        started = trio.current_time()
        try:
            child.link.setblocking(False)
            self._configure(child.link)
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
