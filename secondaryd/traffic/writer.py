"""Keeps dnstap flowing to its output. What the output cannot take is dropped and counted."""

from collections.abc import Callable
from contextlib import suppress

import trio

from secondaryd import log
from secondaryd.config.dnstap import Dnstap
from secondaryd.errors import reason
from secondaryd.traffic.dnstap import DnstapEncoder
from secondaryd.traffic.observed import Observed
from secondaryd.traffic.outputs import TIME_TO_CLOSE, FileOutput, HungUp, SocketOutput

MAX_QUEUED = 4 << 20
MAX_WRITE = 1 << 18
GATHERING = 0.05
RETRY = 1.0
_FAILURES = OSError, ValueError, trio.BrokenResourceError


class DnstapWriter:
    """`count` is told how many queries were written, and how many were dropped.

    Queries are queued between attempts too, since the output may be back already. Each attempt that fails drops them.
    """

    def __init__(self, settings: Dnstap, identity: str, count: Callable[[int, int], None]) -> None:
        self._encoder, self._count, self.path = DnstapEncoder(settings, identity), count, settings.path
        self._output = FileOutput(self.path, settings.max_file_size) if settings.file else SocketOutput(self.path)
        self._takes_resolver = settings.resolver
        self._queued: list[bytes] = []
        self._size = 0
        self._idling = trio.CancelScope()
        self.error: str | None = None

    def add(self, batch: list[Observed]) -> None:
        if not self._takes_resolver:
            batch = [seen for seen in batch if not seen.is_for_resolver]
        if self._size >= MAX_QUEUED:
            self._count(0, len(batch))
            return
        frames = [self._encoder.frames(seen) for seen in batch]
        self._queued += frames
        self._size += sum(map(len, frames))
        self._idling.cancel()

    async def give_up_path(self) -> None:
        await self._output.give_up_path()

    async def run(self) -> None:
        try:
            while True:
                try:
                    await self._write_stream()
                except _FAILURES as error:
                    self._note_failure(error)
                await trio.sleep(RETRY)
        finally:
            self._drop_queued()

    def _note_failure(self, error: Exception) -> None:
        why = reason(error) or str(HungUp())
        if why != self.error:
            log.warning("dnstap not written", path=str(self.path), error=why)
        if self.error or not isinstance(error, HungUp):
            self._drop_queued()
        self.error = why

    def _drop_queued(self) -> None:
        self._count(0, len(self._queued))
        self._queued = []
        self._size = 0

    async def _write_stream(self) -> None:
        try:
            await self._output.open()
            log.info("dnstap started", path=str(self.path))
            self.error = None
            while True:
                await self._wait_for_work()
                await trio.sleep(GATHERING)
                await self._write_queued()
        except trio.Cancelled:
            with trio.CancelScope(shield=True, relative_deadline=TIME_TO_CLOSE), suppress(*_FAILURES):
                if self._output.is_writable():
                    await self._write_queued()
            raise
        finally:
            with trio.CancelScope(shield=True), suppress(OSError):
                await self._output.close()

    async def _wait_for_work(self) -> None:
        if not self._queued:
            with trio.CancelScope() as self._idling:
                await self._output.wait_for_hang_up()
                raise HungUp

    async def _write_queued(self) -> None:
        while self._queued:
            count = size = 0
            while count < len(self._queued) and size < MAX_WRITE:
                count, size = count + 1, size + len(self._queued[count])
            await self._output.write(b"".join(self._queued[:count]))
            del self._queued[:count]
            self._size -= size
            self._count(count, 0)
