"""What the drivers that send text commands over a control channel have in common."""

from abc import abstractmethod
from pathlib import Path

import trio

from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, FlushFailure, KnownZones, Receipt
from secondaryd.fanout.drivers.stock import alias_gap, confirming, with_aliases
from secondaryd.fanout.plan.flush import Flush, least
from secondaryd.net.exchange import ExchangeError, talking
from secondaryd.peers.link import Link

WALK_TIME = 30.0  # Added to the time-out of a command that walks a whole cache.
_MAX_REPLY = 65536


async def open_channel(channel: Path | Link, timeout: float) -> trio.abc.Stream:
    """Raises ExchangeError, of the kind that says whether the cache is stopped."""
    if isinstance(channel, Link):
        return await channel.open()
    try:
        with talking(timeout):
            return await trio.open_unix_socket(str(channel))
    except ExchangeError as error:
        raise type(error)(f"cannot connect to {channel}: {error}") from None


async def read_exactly(stream: trio.abc.ReceiveStream, size: int, hint: str) -> bytes:
    """`hint` says what to check if the cache hangs up. Raises FlushFailure."""
    data = b""
    while len(data) < size:
        if not (chunk := await stream.receive_some(size - len(data))):
            raise FlushFailure(CacheFault.UNREACHABLE, f"it closed the connection: {hint}")
        data += chunk
    return data


async def read_reply(stream: trio.abc.ReceiveStream, length: bytes, hint: str, if_too_long: str) -> bytes:
    """The reply that follows the bytes of its `length`. Another kind of server shows by an absurd one."""
    if (size := int.from_bytes(length)) > _MAX_REPLY:
        raise FlushFailure(CacheFault.UNREACHABLE, f"bad reply: {if_too_long}")
    return await read_exactly(stream, size, hint)


def one_line(text: bytes) -> str:
    """What a cache said, fit for a log or a status line."""
    words = text[:200].decode("ascii", "replace").split()
    return "".join(filter(str.isprintable, " ".join(words)))


class ControlDriver(Driver):
    """Runs a list of text commands, and confirms all or nothing."""

    needs_repeat = True
    persistent = False  # Whether the cache's content outlasts its process.

    @abstractmethod
    async def run(self, commands: list[str]) -> None:
        """Raises FlushFailure or ExchangeError."""

    async def attempt(self, commands: list[str]) -> FlushFailure | None:
        try:
            await self.run(commands)
        except ExchangeError as error:
            return FlushFailure.of_exchange(error, persistent=self.persistent)
        except FlushFailure as failure:
            return failure
        return None

    async def send(self, batch: FlushBatch) -> Receipt:
        failure = await self.attempt(commands) if (commands := self.describe(batch)) else None
        return Receipt(failure=failure) if failure else confirming(batch)


class PacketCacheDriver(ControlDriver):
    """For a cache of whole responses, additional sections included."""

    def __init__(self, zones: KnownZones) -> None:
        self._zones = zones

    def flushes(self, batch: FlushBatch) -> list[Flush]:
        return least(with_aliases(batch, self._zones, additional=True))

    async def check(self, batch: FlushBatch) -> FlushFailure | None:
        return await self.attempt([])

    async def send(self, batch: FlushBatch) -> Receipt:
        gap = await alias_gap(batch, self._zones)
        receipt = await super().send(batch)
        return receipt if receipt.failure else confirming(batch, gap)
