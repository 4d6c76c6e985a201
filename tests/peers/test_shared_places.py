"""A connection that falls idle takes its next batch at once, unless another peer waits for the places."""

from types import SimpleNamespace

import pytest
import trio
import trio.testing

from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.pool import ConnectionPool
from secondaryd.peers.quota import SharedTransfers, TransferQuota

PER_PRIMARY = 10


class LateEchoDialer:
    """Its streams give back all that was sent, after a delay."""

    def __init__(self, delay):
        self.delay = delay

    async def connect(self, route, timeout):
        sender, receiver = trio.testing.memory_stream_one_way_pair()
        sender.send_all_hook = self._wait_before(sender.send_all_hook)
        return trio.StapledStream(sender, receiver)

    def _wait_before(self, deliver):
        async def deliver_late():
            await trio.sleep(self.delay)
            await deliver()

        return deliver_late


class EchoedRequest:
    priority = next(iter(Priority))
    route = "the only route"

    def begin(self, ident):
        return ident.to_bytes(2) + bytes(10)

    async def feed(self, message):
        return True

    def finish(self):
        """Nothing waits for it."""

    def leaves_nothing_unread(self):
        return True


class IdleNotingPool(ConnectionPool):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.places_after_idle = []

    def became_idle(self, connection, waited):
        super().became_idle(connection, waited)
        self.places_after_idle.append(self.under_way())


@pytest.mark.parametrize(("rival_requests", "places"), [(0, PER_PRIMARY), (2, PER_PRIMARY), (50, 0)])
async def test_places_are_taken_again_at_once_only_if_no_other_peer_waits(autojump_clock, rival_requests, places):
    shared = SharedTransfers(SimpleNamespace(transfers_in=PER_PRIMARY + 2, transfers_in_per_primary=PER_PRIMARY))
    async with trio.open_nursery() as nursery:
        first, rival = (
            IdleNotingPool(LateEchoDialer(delay), lambda: 5.0, TransferQuota(shared), nursery.start_soon)
            for delay in (0.01, 0.4)
        )
        first.note_software(is_secondaryd=True)
        first.add(EchoedRequest())
        await trio.sleep(0.1)
        for _ in range(100):
            first.add(EchoedRequest())
        await trio.sleep(0.045)
        for _ in range(rival_requests):
            rival.add(EchoedRequest())
        first.places_after_idle.clear()
        await trio.sleep(0.01)
        assert first.places_after_idle == [places]
        nursery.cancel_scope.cancel()
