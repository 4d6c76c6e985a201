"""Collects the traffic of all processes while somebody wants it, and passes it to dnstap and to each `tail`."""

import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import trio

from secondaryd.config.schema import Config
from secondaryd.errors import SecondarydError
from secondaryd.runtime.pace import Pace
from secondaryd.status import DnstapStatus
from secondaryd.traffic.observed import Observed, from_worker
from secondaryd.traffic.tail import QueryTail
from secondaryd.traffic.writer import DnstapWriter

MAX_TAILS = 8
_MAX_BATCH = 1 << 18


class TrafficMonitor:
    """`switch` tells the workers whether to send copies to `channel`, and `lost` how many they could not send."""

    def __init__(self, channel: socket.socket, switch: Callable[[bool], None], lost: Callable[[], int]) -> None:
        self._channel, self._switch, self._lost = channel, switch, lost
        self._tails: list[QueryTail] = []
        self._writer: DnstapWriter | None = None
        self._written = self._dropped = self._lost_before = 0
        self.is_wanted = False

    async def run(self) -> NoReturn:
        await self.collect(self._channel, is_for_resolver=False)

    async def collect(self, channel: socket.socket, *, is_for_resolver: bool) -> NoReturn:
        pace = Pace()
        while True:
            await trio.lowlevel.wait_readable(channel)
            with suppress(BlockingIOError):
                batch = from_worker(channel.recv(_MAX_BATCH))
                self.observe([seen._replace(is_for_resolver=True) for seen in batch] if is_for_resolver else batch)
            await pace.rest()

    def observe(self, batch: list[Observed]) -> None:
        if self._writer:
            self._writer.add(batch)
        for tail in self._tails:
            tail.add(batch)

    async def write_dnstap(self, config: Config, output_is_free: trio.Event | None = None) -> None:
        """Until cancelled. Traffic is queued until `output_is_free`, since opening a file renames the one in use."""
        assert config.dnstap
        self._writer = DnstapWriter(config.dnstap, config.server.identity or socket.gethostname(), self._count)
        self._lost_before = self._lost()
        self._tell_workers()
        try:
            if output_is_free is not None:
                await output_is_free.wait()
            await self._writer.run()
        finally:
            self._writer = None
            self._dropped += self._lost() - self._lost_before
            self._tell_workers()

    async def hand_over(self) -> None:
        """On return, another process may begin a dnstap file at the same path."""
        if self._writer:
            await self._writer.give_up_path()

    def _count(self, written: int, dropped: int) -> None:
        self._written += written
        self._dropped += dropped

    def dnstap_status(self) -> DnstapStatus | None:
        if self._writer is None:
            return None
        dropped = self._dropped + self._lost() - self._lost_before
        return DnstapStatus(
            path=str(self._writer.path), written=self._written, dropped=dropped, error=self._writer.error
        )

    @contextmanager
    def tail(self, zone: bytes | None) -> Iterator[QueryTail]:
        if len(self._tails) >= MAX_TAILS:
            raise SecondarydError(f"{MAX_TAILS} `tail` commands are running already")
        self._tails.append(tail := QueryTail(zone, self._lost))
        self._tell_workers()
        try:
            yield tail
        finally:
            self._tails.remove(tail)
            self._tell_workers()

    def _tell_workers(self) -> None:
        self.is_wanted = bool(self._writer or self._tails)
        self._switch(self.is_wanted)
