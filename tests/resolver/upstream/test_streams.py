"""Pipelined queries, over streams in memory and in virtual time."""

import trio
import trio.testing

from secondaryd.resolver.machine import Procedure
from secondaryd.resolver.pump import Pump
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.exchange import UpstreamExchange
from secondaryd.resolver.upstream.streams import IDLE_TIME, STALL_TIME, StreamPool
from secondaryd.wire.framing import framed, split_frames
from secondaryd.wire.message import Message, Question
from tests.resolver.engine.world import HOST, wire


class Server:
    """It answers each batch backwards after 0.1 s, and closes a connection after `most` replies."""

    def __init__(self, nursery, most=10**9):
        self.nursery, self.most, self.dialled, self.open, self.dead = nursery, most, 0, 0, set()
        self.pump = Pump(trio.current_time)
        self.pool = StreamPool(self.pump, self.dial)

    async def dial(self, server):
        ours, theirs = trio.testing.memory_stream_pair()
        self.dialled += 1
        self.nursery.start_soon(self.serve, theirs, self.dialled)
        return ours

    async def serve(self, stream, number):
        self.open += 1
        left = self.most
        async with stream:
            while left and (chunk := await stream.receive_some()):
                await trio.sleep(0.1)
                replies = [Message.from_wire(query).reply().to_wire() for query in split_frames(bytes(chunk))[0]][::-1][
                    :left
                ]
                if number not in self.dead:
                    left -= len(replies)
                    await stream.send_all(framed(replies))
        self.open -= 1

    async def ask(self, count):
        """How many get their own reply."""
        answered = []

        def steps(question):
            exchange = UpstreamExchange(
                UpstreamServer(HOST), Message(question=question), True, trio.current_time(), 1.5
            )
            self.pool.send(exchange)
            yield exchange
            answered.append(exchange.reply is not None and exchange.reply.question == question)

        async with trio.open_nursery() as nursery:
            for number in range(count):
                nursery.start_soon(self.pump.complete, Procedure(steps(Question(wire(f"n{number}"), 1))))
        return sum(answered)


async def test_a_burst_shares_a_few_connections_which_close_when_idle(autojump_clock, nursery):
    server = Server(nursery)
    assert (await server.ask(250), await server.ask(50), server.dialled) == (250, 50, 3)
    await trio.sleep(IDLE_TIME + 1)
    assert server.open == 0


async def test_connections_that_died_in_silence_are_replaced_in_time(autojump_clock, nursery):
    server = Server(nursery)
    await server.ask(250)
    server.dead = {1, 2, 3}
    began = trio.current_time()
    assert await server.ask(5) == 5
    assert trio.current_time() - began < STALL_TIME + 0.2


async def test_a_server_that_closes_early_still_answers_all(autojump_clock, nursery):
    assert [await Server(nursery, most).ask(40) for most in (1, 10)] == [40, 40]
