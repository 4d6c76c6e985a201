"""What the drivers for caches that do not speak EXPIRE have in common."""

import re
from abc import abstractmethod
from pathlib import Path

import trio

from secondaryd.fanout.drivers.base import Driver, Fault, FlushBatch, FlushFailure, KnownZones, Receipt
from secondaryd.fanout.flush import Flush, FlushCause, least, whole_zone
from secondaryd.net.exchange import ExchangeError, talking
from secondaryd.wire.constants import DNAME, DNSKEY, DS, NSEC, NSEC3
from secondaryd.wire.expire import Scope
from secondaryd.wire.name import labels
from secondaryd.wire.text import name_to_text

WALK_TIME = 30.0  # Added to the time-out of a command that walks a whole cache.
_UNSAFE = re.compile(rb"[^a-zA-Z0-9_-]|^-")


def escaped(name: bytes) -> str:
    """A name as one word that no command parser can take for an option, a quote, a comment or a line's end."""
    return (
        b".".join([_UNSAFE.sub(lambda match: b"\\%03d" % match[0][0], label) for label in labels(name)]).decode() + "."
    )


def widened(batch: FlushBatch, *, keeps_proofs: bool = False) -> list[Flush]:
    """The least flushes for a cache that deletes only what it is told to.

    Such a cache keeps its verdicts on all that a key signed, and the aliases that it made from a DNAME. If it
    `keeps_proofs`, it files NSEC and NSEC3 records where only a flush of the whole zone reaches them.
    """
    flushes = [flush for flush in batch.flushes if not flush.incidental]
    unknown_denials = any(flush.denied and not flush.itemized for flush in flushes)
    false_proofs = keeps_proofs and any(flush.rtype in (NSEC, NSEC3) for flush in flushes)
    if batch.origin and (unknown_denials or false_proofs):
        return [whole_zone(batch.origin, 0)]
    return least(one._replace(scope=Scope.SUBTREE) if one.rtype in (DS, DNSKEY, DNAME) else one for one in flushes)


def with_aliases(batch: FlushBatch, zones: KnownZones, *, additional: bool) -> list[Flush]:
    """The same for a cache of whole answers, which it files under the name that was asked.

    Aliases come last, or a question between two flushes could rebuild one from the old target.
    """
    flushes = widened(batch, keeps_proofs=True)
    return [*flushes, *zones.aliases(batch._replace(flushes=flushes), additional=additional)] if flushes else []


async def alias_gap(batch: FlushBatch, zones: KnownZones) -> str:
    """Why some of our own aliases into a change may be missed, or nothing. Call it before they are looked up.

    A first version does not wait for the index, which is never complete during a cold start.
    """
    matters = any(not flush.incidental and flush.cause != FlushCause.FIRST_VERSION for flush in batch.flushes)
    other = await zones.unindexed(batch.origin) if matters else None
    return f"the aliases in {name_to_text(other)} are not indexed" if other else ""


def confirming(batch: FlushBatch, reason: str = "") -> Receipt:
    """The receipt for a whole batch, which is partial if there is a reason."""
    partial = [flush for flush in batch.flushes if reason and not flush.incidental]
    return Receipt(batch.flushes, None, partial, reason if partial else "")


async def open_socket(path: Path, timeout: float) -> trio.abc.Stream:
    """Raises ExchangeError, of the kind that says whether the cache is stopped."""
    try:
        with talking(timeout):
            return await trio.open_unix_socket(str(path))
    except ExchangeError as error:
        raise type(error)(f"cannot connect to {path}: {error}") from None


async def read_exactly(stream: trio.abc.ReceiveStream, size: int, hint: str) -> bytes:
    """`hint` says what to check if the cache hangs up. Raises FlushFailure."""
    data = b""
    while len(data) < size:
        if not (chunk := await stream.receive_some(size - len(data))):
            raise FlushFailure(Fault.UNREACHABLE, f"it closed the connection: {hint}")
        data += chunk
    return data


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
