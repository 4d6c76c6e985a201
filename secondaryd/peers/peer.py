"""The other servers, by address. A limit holds for an address, however many remotes, keys and zones lead to it."""

import math
from collections import deque
from weakref import WeakValueDictionary

from secondaryd.config.schema import Limits
from secondaryd.net.address import Endpoint
from secondaryd.peers.datagrams import DatagramChannel
from secondaryd.peers.dialer import Dialer
from secondaryd.peers.link import TIMEOUT, Link
from secondaryd.peers.network import Network
from secondaryd.peers.pool import ConnectionPool
from secondaryd.peers.quota import QueryQuota, SharedTransfers, TransferQuota
from secondaryd.peers.route import Route
from secondaryd.peers.updates import UpdateQueue
from secondaryd.runtime.background import Background
from secondaryd.runtime.schedule import Lane
from secondaryd.runtime.slots import Slots
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Key

NOTIFIES_AT_ONCE = 32
QUESTIONS_AT_ONCE = 16
MAX_IDLE_PEERS = 4096  # Of the rest we forget what we have learnt, such as whether they take pipelined requests.


class Peers:
    """A peer's `datagrams`, `queries` and `transfers` send only while `run` is running. All else needs no `run`."""

    def __init__(self, network: Network | None = None) -> None:
        self.dialer = Dialer(network)
        self.names = self.dialer.names
        self.limits = Limits()
        self.transfers = SharedTransfers(self.limits)
        self._background = Background("transfer")
        self.spawn = self._background.spawn
        self.run = self._background.run
        self._by_address: WeakValueDictionary[Endpoint, Peer] = WeakValueDictionary()
        self._kept: deque[Peer] = deque(maxlen=MAX_IDLE_PEERS)

    def at(self, address: Endpoint) -> "Peer":
        peer = self._by_address.get(address)
        if peer is None:
            peer = self._by_address[address] = Peer(self)
            self._kept.append(peer)
        return peer

    def link(self, route: Route, timeout: float = TIMEOUT) -> Link:
        return Link(self.dialer, route, timeout)

    def reconfigure(self, limits: Limits) -> None:
        """Every certificate is read again, and no connection that was made with the old ones is used again."""
        self.limits = self.transfers.limits = limits
        self.dialer.forget_certificates()
        self.names.age_all()
        for peer in list(self._by_address.values()):
            peer.datagrams.start_afresh()
            peer.queries.start_afresh()
            peer.transfers.start_afresh()


class Peer:
    """One address and port. Each kind of request has a queue of its own, so no renewal waits behind a transfer."""

    def __init__(self, peers: Peers) -> None:
        self._peers = peers
        self._quota = TransferQuota(peers.transfers)
        self.datagrams = DatagramChannel(peers.dialer, self._query_timeout, peers.spawn)
        self.queries = ConnectionPool(peers.dialer, self._query_timeout, QueryQuota(), peers.spawn)
        self.transfers = ConnectionPool(peers.dialer, self._query_timeout, self._quota, peers.spawn)
        self.stalled_since = math.inf  # Since then some zone has waited for it, and it has got further with none.
        self.inquiries = Lane(QUESTIONS_AT_ONCE)
        self._questions = Slots(QUESTIONS_AT_ONCE)
        self._updates: UpdateQueue | None = None

    @property
    def limits(self) -> Limits:
        return self._peers.limits

    def _query_timeout(self) -> float:
        return self._peers.limits.query_timeout

    async def ask(self, request: Message, via: Link, key: Key | None = None) -> Message:
        """The reply to a query. Raises ExchangeError."""
        async with self._questions:
            return await via.ask(request, key)

    async def forward(self, update: bytes, via: Route) -> bytes:
        """The reply to a client's dynamic update. Raises ExchangeError."""
        self._updates = self._updates or UpdateQueue()
        link = self._peers.link(via, self.limits.query_timeout)
        return await self._updates.forward(update, link, self.limits.updates_per_primary)

    def count_uncommitted(self, change: int) -> None:
        """A transfer that has come holds that many more bytes. While they are many, no further one starts."""
        was_full = self._quota.is_full()
        self._quota.uncommitted += change
        if was_full and not self._quota.is_full():
            self.transfers.dispatch_soon()
