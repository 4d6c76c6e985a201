import random

import trio

from secondaryd.resolver.budget import Failure
from secondaryd.resolver.upstream import quota


async def test_the_bounds_hold_and_no_socket_is_lost(autojump_clock, monkeypatch):
    for name, value in ("MAX_SOCKETS", 5), ("MAX_SOCKETS_PER_ZONE", 3), ("MAX_QUEUE_PER_ZONE", 20):
        monkeypatch.setattr(quota, name, value)
    sockets, rng, held, outcomes = quota.SocketQuota(), random.Random(1), [], set()

    async def use(zone):
        await trio.sleep(rng.uniform(0, 10))
        try:
            if not sockets.take(zone):
                await sockets.wait(zone, rng.uniform(0, 4))
        except Failure as failure:
            outcomes.add(type(failure).__name__)
            return
        held.append(zone)
        assert len(held) <= 5 and held.count(zone) <= 3
        await trio.sleep(rng.random())
        held.remove(zone)
        sockets.release(zone)

    async with trio.open_nursery() as nursery:
        for zone in rng.choices([b"a", b"b", b"c"], k=600):
            nursery.start_soon(use, zone)
    assert outcomes == {"Failure", "OutOfTime"}
    assert [sockets.take(zone) for zone in [b"a"] * 4 + [b"b"] * 3] == [True] * 3 + [False] + [True] * 2 + [False]
