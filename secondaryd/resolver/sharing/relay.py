"""Passing accepted EXPIRE messages on to the peers (EXPIRE draft §9.3), so that shared copies die too.

They go under the sharing key, which tells a peer to pass them no further.
"""

from collections import Counter
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice

import trio

from secondaryd import log
from secondaryd.config.remotes import source_for
from secondaryd.fanout.drivers.native import failure_of
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import Exchange, ExchangeError
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.link import Link
from secondaryd.peers.route import Route
from secondaryd.resolver.request import Later
from secondaryd.runtime.backoff import backed_off
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Expire, Scope, build
from secondaryd.wire.name import ROOT
from secondaryd.wire.record import Record
from secondaryd.wire.tsig import Key

HOLD = 0.4  # How long an acknowledgement waits for peers that have been answering.
MAX_HELD = 4096
MAX_BACKLOG = 10_000  # For one peer. Past it the backlog becomes whole zones, and then the whole cache.
FIRST_RETRY, LAST_RETRY = 2.0, 30.0
_ROUND = 512


class _PeerQueue:
    """What one peer has still to confirm. Each item has the event that is set when it has been tried."""

    def __init__(self, route: Route) -> None:
        self.link = Link(Dialer(), route)
        self.backlog: dict[Expire, trio.Event] = {}
        self.failing = False
        self.is_sending = False
        self.scope = trio.CancelScope()
        self.wake = trio.Event()

    def add(self, expire: Expire) -> trio.Event:
        if len(self.backlog) >= MAX_BACKLOG:
            zones = {one.zone or ROOT for one in self.backlog}
            wide = [ROOT] if ROOT in zones or len(zones) > MAX_BACKLOG // 2 else zones
            self.backlog = {Expire(zone, SOA, Scope.SUBTREE, zone): trio.Event() for zone in wide}
        self.wake.set()
        return self.backlog.setdefault(expire, trio.Event())


class ExpireRelay:
    """A dead peer delays no other, and gets its backlog when it returns."""

    def __init__(self) -> None:
        self.counters = Counter(expire_relayed=0, expire_relay_failures=0)
        self._queues: dict[Endpoint, _PeerQueue] = {}
        self._key: Key | None = None
        self._opcode = 0
        self._held = 0
        self._nursery: trio.Nursery | None = None

    def reconfigure(
        self, peers: Iterable[Endpoint], key: Key | None, opcode: int, sources: tuple[str, ...] = ()
    ) -> None:
        self._key, self._opcode = key, opcode
        before, self._queues = self._queues, {}
        for peer in dict.fromkeys(peers):
            route = Route(peer, source=source_for(peer, sources))
            queue = self._queues[peer] = before.get(peer) or _PeerQueue(route)
            if queue.link.route != route:
                queue.link = Link(Dialer(), route)
            if before.pop(peer, None) is None and self._nursery:
                self._nursery.start_soon(self._send_backlog, queue)
        for queue in before.values():
            queue.scope.cancel()

    async def run(self) -> None:
        async with trio.open_nursery() as self._nursery:
            for queue in self._queues.values():
                self._nursery.start_soon(self._send_backlog, queue)
            await trio.sleep_forever()

    def pass_on_unheld(self, expire: Expire) -> None:
        for queue in self._queues.values():
            queue.add(expire)

    def pass_on(self, expire: Expire, reply: Callable[[bool], bytes]) -> bytes | Later:
        """Queue the message, and give back the sender's reply, held for the peers if there is a point in that.

        `reply` is told whether every peer has confirmed.
        """
        tried = [(queue, queue.add(expire)) for queue in self._queues.values()]
        if all(queue.failing for queue, _ in tried) or self._held >= MAX_HELD:
            return reply(not tried)
        self._held += 1
        return partial(self._hold, tried, reply)

    def owes_nothing(self) -> bool:
        return not any(queue.backlog or queue.failing or queue.is_sending for queue in self._queues.values())

    async def _hold(self, tried: list[tuple[_PeerQueue, trio.Event]], reply: Callable[[bool], bytes]) -> bytes:
        try:
            with trio.move_on_after(HOLD):
                for queue, event in tried:
                    if not queue.failing:
                        await event.wait()
        finally:
            self._held -= 1
        return reply(all(event.is_set() and not queue.failing for queue, event in tried))

    async def _send_backlog(self, queue: _PeerQueue) -> None:
        failures = 0
        with queue.scope:
            while True:
                if not queue.backlog:
                    queue.wake = trio.Event()
                    await queue.wake.wait()
                queue.is_sending = True
                failure = await self._round(queue)
                queue.is_sending = False
                if failure and not queue.failing:
                    log.warning("cannot relay EXPIRE", peer=queue.link.route.address, error=failure)
                queue.failing = bool(failure)
                failures = failures + 1 if failure else 0
                if failure:
                    self.counters["expire_relay_failures"] += 1
                    await trio.sleep(backed_off(failures, FIRST_RETRY, LAST_RETRY))

    async def _round(self, queue: _PeerQueue) -> str | None:
        """Send some of the backlog. Returns what went wrong, if anything."""
        taken = {expire: queue.backlog.pop(expire) for expire in list(islice(queue.backlog, _ROUND))}
        asked: dict[Expire, Exchange] = {}
        failure = None
        try:
            await queue.link.ask_all(list(taken), self._exchange, asked)
        except ExchangeError as error:
            failure = str(error)
        for expire, tried in taken.items():
            tried.set()
            if problem := _problem(asked.get(expire)):
                failure = failure or problem
                queue.add(expire)
            else:
                self.counters["expire_relayed"] += 1
        return failure

    def _exchange(self, expire: Expire) -> Exchange:
        soa = None
        if expire.zone is not None and expire.serial is not None:  # The serial is all that the peer reads of it.
            soa = Record(expire.zone, SOA, 0, ROOT + ROOT + expire.serial.to_bytes(4) + bytes(16))
        return Exchange(build(expire.name, expire.rtype, expire.scope, soa, self._opcode), self._key)


def _problem(exchange: Exchange | None) -> str | None:
    if exchange is None or exchange.reply is None:
        return "no reply"
    return str(failure) if (failure := failure_of(exchange)) else None
