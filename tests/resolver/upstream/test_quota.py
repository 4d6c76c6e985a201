import random

import trio

from secondaryd.resolver.budget import Failure
from secondaryd.resolver.machine import Procedure
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.upstream import quota


async def test_the_bounds_hold_and_no_socket_is_lost(autojump_clock, monkeypatch):
    for name, value in ("MAX_SOCKETS", 5), ("MAX_SOCKETS_PER_ZONE", 3), ("MAX_QUEUE_PER_ZONE", 20):
        monkeypatch.setattr(quota, name, value)
    pump = Pump(trio.current_time)
    sockets, rng, held, outcomes = quota.SocketQuota(pump.machine), random.Random(1), [], set()

    def wait(turn):
        yield turn

    async def use(zone):
        await trio.sleep(rng.uniform(0, 10))
        try:
            if not sockets.take(zone):
                turn = sockets.queue(zone, trio.current_time() + rng.uniform(0, 4))
                await pump.complete(Procedure(wait(turn)))
                if not turn.is_granted:
                    raise turn.failure
        except Failure as failure:
            outcomes.add(type(failure).__name__)
            return
        held.append(zone)
        assert len(held) <= 5 and held.count(zone) <= 3
        await trio.sleep(rng.random())
        held.remove(zone)
        sockets.release(zone)
        pump.drain()

    async with trio.open_nursery() as nursery:
        for zone in rng.choices([(b"a", 1), (b"b", 1), (b"b", 28)], k=600):
            nursery.start_soon(use, zone)
    assert outcomes == {"Failure", "OutOfTime"}
    assert [sockets.take(zone) for zone in [(b"a", 1)] * 4 + [(b"b", 1)] * 3] == [True] * 3 + [False] + [True] * 2 + [
        False
    ]
