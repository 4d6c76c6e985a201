"""One primary, as all its zones share it: its connections, its limit on transfers, and whether it is down."""

import math
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from typing import NoReturn

import trio

from secondaryd.config.schema import Limits, Remote
from secondaryd.errors import SecondarydError
from secondaryd.net.exchange import Exchange, ExchangeError, over_stream
from secondaryd.transfer.network import Network
from secondaryd.transfer.refresh.faults import PrimaryFault, Refusal
from secondaryd.transfer.refresh.questions import question, word_in
from secondaryd.transfer.refresh.timers import SerialReply
from secondaryd.transfer.slots import Slots
from secondaryd.wire.constants import REFUSED, SOA, TC

IDLE_CONNECTION = 2.0
MAX_IDLE_CONNECTIONS = 256
MAX_QUERIES = 1024
UDP_HEAD_START = 1.0
REUSE_TIMEOUT = 1.0  # Some servers keep a connection open but never read a second request from it.

# Given a connection and whether it has been used before; returns whether it can be used again.
Talk = Callable[[trio.abc.Stream, bool], Awaitable[bool]]


class Hangup(ExchangeError):
    """The connection ended before any of the reply. One that was idle may just have been closed by its far end."""


class Primaries:
    """All primaries, and the limits that they share."""

    def __init__(self, network: Network, limits: Limits, now: Callable[[], float]) -> None:
        self.network, self.limits, self.now = network, limits, now
        self.queries = Slots(MAX_QUERIES)
        self.transfers = Slots(limits.transfers_in)
        self.idle: list[tuple[Remote, trio.abc.Stream, float]] = []
        self._known: dict[Remote, Primary] = {}
        self._parked = trio.Event()

    def reconfigure(self, limits: Limits) -> None:
        self.limits, self.transfers.size = limits, limits.transfers_in
        self._known = {remote: known for remote, known in self._known.items() if known.transfers.taken}
        for known in self._known.values():
            known.transfers.size = limits.transfers_in_per_primary
        self.network.forget_certificates()

    def __getitem__(self, remote: Remote) -> "Primary":
        if (known := self._known.get(remote)) is None:
            known = self._known[remote] = Primary(self, remote)
        return known

    def take_idle(self, remote: Remote) -> trio.abc.Stream | None:
        for index in reversed(range(len(self.idle))):
            if self.idle[index][0] is remote:
                return self.idle.pop(index)[1]
        return None

    async def keep_idle(self, remote: Remote, stream: trio.abc.Stream) -> None:
        self.idle.append((remote, stream, self.now() + IDLE_CONNECTION))
        self._parked.set()
        if len(self.idle) > MAX_IDLE_CONNECTIONS:
            await trio.aclose_forcefully(self.idle.pop(0)[1])

    async def run(self) -> NoReturn:
        """Close connections that nobody has wanted for a while."""
        try:
            while True:
                if not self.idle:
                    self._parked = trio.Event()
                    await self._parked.wait()
                elif (wait := self.idle[0][2] - self.now()) > 0:
                    await trio.sleep(wait + 0.01)
                else:
                    await trio.aclose_forcefully(self.idle.pop(0)[1])
        finally:
            while self.idle:
                await _close(self.idle.pop()[1])


async def _close(stream: trio.abc.Stream) -> None:
    with trio.CancelScope(shield=True):
        await trio.aclose_forcefully(stream)


class Primary:
    """`down` is why it could not be reached, until it has been again."""

    def __init__(self, shared: Primaries, remote: Remote) -> None:
        self.shared, self.remote = shared, remote
        self.transfers = Slots(shared.limits.transfers_in_per_primary)
        self._doubtful = Slots((shared.limits.transfers_in_per_primary + 1) // 2)
        self.down: str | None = None
        self.heard_at = -math.inf
        self.asking = 0

    async def ask_serial(self, origin: bytes) -> tuple[SerialReply, bool]:
        """Its word on a zone, and whether it took EDNS. Raises ExchangeError or PrimaryFault."""
        self.asking += 1
        try:
            async with self.shared.queries:
                try:
                    return await self._ask(origin, edns=True), True
                except Refusal as refusal:
                    if not refusal.may_dislike_edns:
                        raise
                return await self._ask(origin, edns=False), False
        finally:
            self.asking -= 1

    async def _ask(self, origin: bytes, *, edns: bool) -> SerialReply:
        try:
            exchange, asked_at = await self._race(origin, edns)
        except ExchangeError as error:
            self.down = str(error)
            raise
        self.down, self.heard_at = None, self.shared.now()
        assert exchange.reply
        if exchange.distrust and (exchange.reply.signature or not exchange.reply.rcode):
            raise PrimaryFault(exchange.distrust)
        return word_in(exchange.reply, origin, asked_at)

    async def _race(self, origin: bytes, edns: bool) -> tuple[Exchange, float]:
        """UDP, and TCP too once that is slow, fails, or brings a reply that is truncated or may be forged.

        Or a refusal: Knot DNS answers for a catalog zone only over TCP.
        """
        timeout, now = self.shared.limits.query_timeout, self.shared.now
        replies: list[tuple[Exchange, float]] = []
        errors: list[ExchangeError] = []
        udp_ended = trio.Event()

        async def by_udp() -> None:
            exchange, asked_at = Exchange(question(origin, SOA, edns=edns), self.remote.key), now()
            try:
                await self.shared.network.send(self.remote, exchange, timeout)
            except ExchangeError as error:
                errors.insert(0, error)
            if exchange.reply and not exchange.reply.flags & TC and not exchange.distrust:
                replies.append((exchange, asked_at))
                if exchange.reply.rcode != REFUSED:
                    nursery.cancel_scope.cancel()
            udp_ended.set()

        async def by_stream(stream: trio.abc.Stream, reused: bool) -> bool:
            exchange, asked_at = Exchange(question(origin, SOA, edns=edns), self.remote.key), now()
            await over_stream(stream, [exchange], timeout=REUSE_TIMEOUT if reused else timeout)
            replies.append((exchange, asked_at))
            return True

        async with trio.open_nursery() as nursery:
            if not self.remote.tls:
                nursery.start_soon(by_udp)
                with trio.move_on_after(min(UDP_HEAD_START, timeout / 2)):
                    await udp_ended.wait()
            try:
                await trio.lowlevel.checkpoint_if_cancelled()
                await self._converse(by_stream, stale=ExchangeError)
                nursery.cancel_scope.cancel()
            except SecondarydError as error:
                errors.append(ExchangeError(error))
        if not replies:
            raise errors[0]
        return replies[-1]

    @property
    def is_crowded(self) -> bool:
        return self.transfers.is_wanted or self.shared.transfers.is_wanted

    async def transfer(self, talk: Talk, *, doubtful: bool) -> None:
        """Run `talk` within the limits on transfers.

        So that trouble cannot take every slot, zones whose last try failed share half of them, and a primary may
        always have one transfer.
        """
        async with self._doubtful if doubtful else nullcontext(), self.transfers:
            async with self.shared.transfers if self.transfers.taken > 1 or doubtful else nullcontext():
                await self._converse(talk, stale=Hangup)

    async def _converse(self, talk: Talk, stale: type[ExchangeError]) -> None:
        """An idle connection is tried first, and a new one if that raises `stale`."""
        if stream := self.shared.take_idle(self.remote):
            with suppress(stale):
                return await self._talk(stream, talk, reused=True)
        stream = await self.shared.network.connect(self.remote, self.shared.limits.query_timeout)
        return await self._talk(stream, talk, reused=False)

    async def _talk(self, stream: trio.abc.Stream, talk: Talk, *, reused: bool) -> None:
        reusable = False
        try:
            reusable = await talk(stream, reused)
        finally:
            await (self.shared.keep_idle(self.remote, stream) if reusable else _close(stream))
