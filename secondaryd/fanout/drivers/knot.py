"""Knot Resolver's control socket, which runs lines of Lua. All instances that share a cache are flushed through one."""

from contextlib import suppress
from pathlib import Path

import trio

from secondaryd.config.caches import CacheSettings, sockets_at
from secondaryd.fanout.drivers.base import CacheFault, FlushBatch, FlushFailure, KnownZones
from secondaryd.fanout.drivers.channel import PacketCacheDriver, one_line, open_channel, read_exactly, read_reply
from secondaryd.fanout.drivers.stock import escaped
from secondaryd.net.exchange import ExchangeError, talking
from secondaryd.peers.link import Link
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import labels

CHUNK = 1000  # Entries removed by one call, during which the resolver answers nothing.
MAX_CHUNKS = 10_000
_HINT = "is that Knot Resolver's control socket?"


class KnotDriver(PacketCacheDriver):
    """Where it is a stub for a zone, it keeps whole responses, so the aliases into a changed name go too."""

    persistent = True

    def __init__(self, cache: CacheSettings, zones: KnownZones, peers: Peers) -> None:
        super().__init__(zones)
        self._channel = (
            cache.address if isinstance(cache.address, Path) else peers.link(Route.for_flushes(cache), cache.timeout)
        )
        self._timeout = cache.timeout

    def describe(self, batch: FlushBatch) -> list[str]:
        """It caches no name that has a zero byte in a label, and takes none in a command."""
        commands = (
            f"cache.clear([[{escaped(flush.name)}]], {'false' if flush.scope == Scope.SUBTREE else 'true'})"
            for flush in self.flushes(batch)
            if not any(0 in label for label in labels(flush.name))
        )
        return list(dict.fromkeys(commands))

    async def run(self, commands: list[str]) -> None:
        """Each instance has a socket of its own, and any of those that the address matches will do."""
        *others, last = sockets_at(self._channel) if isinstance(self._channel, Path) else [self._channel]
        for channel in others:
            with suppress(ExchangeError, FlushFailure):
                await self._run_through(channel, commands)
                return
        await self._run_through(last, commands)

    async def _run_through(self, channel: Path | Link, commands: list[str]) -> None:
        async with await open_channel(channel, self._timeout) as stream:
            with talking(self._timeout):
                await stream.send_all(b"__binary\n")
                version = await call(stream, "package_version()", greeted=False)
            self.software = "Knot Resolver " + version.strip("'")[:40]
            for command in commands:
                await self._clear(stream, command)

    async def _clear(self, stream: trio.abc.Stream, command: str) -> None:
        """By itself it would finish a large subtree after replying. Our callback stops that, and we call again."""
        line = f"{command.removesuffix(')')}, nil, {CHUNK}, function(...) return select(7, ...) end).count"
        for _ in range(MAX_CHUNKS):
            with talking(self._timeout):
                count = await call(stream, line)
            if not count.isdecimal():
                raise FlushFailure(CacheFault.REFUSED, f"cache.clear failed: {count}")
            if int(count) != CHUNK:
                return
        raise FlushFailure(CacheFault.REFUSED, "the subtree fills as fast as it is cleared")


async def call(stream: trio.abc.Stream, line: str, *, greeted: bool = True) -> str:
    """A reply has four bytes of length. A prompt may come before the first. Raises FlushFailure."""
    await stream.send_all(f"{line}\n".encode())
    head = await read_exactly(stream, 4, _HINT)
    if not greeted and head.startswith(b"> "):
        head = head[2:] + await read_exactly(stream, 2, _HINT)
    return one_line(await read_reply(stream, head, _HINT, if_too_long=_HINT))
