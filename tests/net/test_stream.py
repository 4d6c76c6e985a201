import errno
import socket
from contextlib import nullcontext

import pytest
import trio
import trio.testing
from hypothesis import given
from hypothesis import strategies as st

from secondaryd import log
from secondaryd.net import ratelimit
from secondaryd.net.sockets import bind_tcp
from secondaryd.net.stream import ConnectionLimit, Framed, serve
from secondaryd.peers.network import connect


@given(st.lists(st.binary(max_size=40), max_size=8), st.integers(1, 30))
def test_messages_survive_any_cutting_of_the_stream(messages, step):
    async def story():
        near, far = trio.testing.memory_stream_pair()
        data = b"".join(len(message).to_bytes(2) + message for message in messages) + b"\0\x09cut"
        framed, received = Framed(far, 1, data[:step]), []

        async def trickle():
            for at in range(step, len(data), step):
                await near.send_all(data[at : at + step])
            await near.aclose()

        async with trio.open_nursery() as nursery:
            nursery.start_soon(trickle)
            while (message := await framed.receive()) is not None:
                received.append(message)
        return received

    assert trio.run(story) == messages


async def test_trickled_bytes_keep_nothing_open(autojump_clock, nursery):
    near, far = trio.testing.memory_stream_pair()

    async def trickle():
        while True:
            await near.send_all(b"\xff")
            await trio.sleep(3)

    nursery.start_soon(trickle)
    with pytest.raises(trio.TooSlowError):
        await Framed(far, 10).receive()
    assert trio.current_time() == 10


async def test_a_peer_that_does_not_read_is_given_up(autojump_clock):
    near, _ = trio.testing.lockstep_stream_pair()
    with pytest.raises(trio.TooSlowError):
        await Framed(near, 10).send(b"reply")


async def test_a_source_gets_its_share_and_the_greediest_makes_room():
    limit = ConnectionLimit(total=3, per_source=2)
    first, second = limit.take("2001:db8::1"), limit.take("2001:db8::2")
    assert limit.take("2001:db8::3") is None
    assert limit.take("192.0.2.1")
    assert limit.take("192.0.2.2")
    assert (first.cancel_called, second.cancel_called, len(limit)) == (True, False, 3)
    assert limit.take("192.0.2.2") is None
    limit.leave(second)
    assert limit.take("192.0.2.2")


async def test_a_spared_source_is_the_last_to_make_room():
    limit = ConnectionLimit(total=3, per_source=3)
    ours = [limit.take("192.0.2.1"), limit.take("192.0.2.1")]
    with limit.sparing("192.0.2.1"):
        others = [limit.take("192.0.2.2"), limit.take("192.0.2.3")]
        ours.append(limit.take("192.0.2.1"))
        assert [scope.cancel_called for scope in ours + others] == [False] * 3 + [True] * 2
        assert limit.take("192.0.2.4")
    assert limit.take("192.0.2.5")
    assert [scope.cancel_called for scope in ours] == [True, True, False]


async def echo(stream, host):
    framed = Framed(stream, 10)
    while message := await framed.receive():
        if message == b"fault":
            raise ZeroDivisionError
        await framed.send(message)


async def echoed(address, message):
    async with await connect(address, timeout=10) as stream:
        framed = Framed(stream, 10)
        await framed.send(message)
        return await framed.receive()


async def test_a_fault_on_one_connection_is_logged_and_spares_the_listener(nursery):
    sock, limit = bind_tcp(("127.0.0.1", 0)), ConnectionLimit(5, 5)
    nursery.start_soon(serve, sock, echo, limit)
    assert await echoed(sock.getsockname(), b"fault") is None
    assert "ZeroDivisionError" in log.recent[-1].values["traceback"]
    assert await echoed(sock.getsockname(), b"hello") == b"hello"


async def test_the_listener_outlasts_a_lack_of_descriptors(nursery):
    class Starved(socket.socket):
        failures = 2

        def accept(self):
            if Starved.failures:
                Starved.failures -= 1
                raise OSError(errno.EMFILE, "Too many open files")
            return super().accept()

    sock = Starved(fileno=bind_tcp(("127.0.0.1", 0)).detach())
    sock.setblocking(False)
    nursery.start_soon(serve, sock, echo, ConnectionLimit(5, 5))
    assert await echoed(sock.getsockname(), b"hello") == b"hello"
    assert log.recent[-1].values == {"error": "too many open files"}


def test_a_bucket_allows_its_burst_and_then_its_rate():
    buckets = ratelimit.Buckets(rate=2, burst=3)
    assert [buckets.spend("a", 0) for _ in range(4)] == [True, True, True, False]
    assert buckets.spend("b", 0)
    assert [buckets.spend("a", 1) for _ in range(3)] == [True, True, False]
    assert [buckets.spend("a", 100) for _ in range(4)] == [True, True, True, False]


def test_the_longest_idle_bucket_is_forgotten(monkeypatch):
    monkeypatch.setattr(ratelimit, "MAX_BUCKETS", 2)
    buckets = ratelimit.Buckets(rate=1, burst=1)
    assert [buckets.spend(key, 0) for key in "abacab"] == [True, True, False, True, False, True]


@pytest.mark.parametrize(("pause", "is_in_time"), [(4, True), (6, False)])
async def test_a_long_send_has_the_idle_time_for_each_128_kib(autojump_clock, pause, is_in_time):
    ours, theirs = trio.testing.lockstep_stream_pair()

    async def read_slowly():
        while True:
            await trio.sleep(pause)
            await theirs.receive_some(64 << 10)

    async with trio.open_nursery() as nursery:
        nursery.start_soon(read_slowly)
        with nullcontext() if is_in_time else pytest.raises(trio.TooSlowError):
            await Framed(ours, 10).send_many([bytes(16_000)] * 32)
        nursery.cancel_scope.cancel()
