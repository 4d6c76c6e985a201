"""Questions over real sockets, which the pump serves."""

import gc
import os
from pathlib import Path

import pytest
import trio

from secondaryd import log
from secondaryd.config.load import load_text
from secondaryd.net.exchange import Exchange
from secondaryd.net.sockets import bind_udp
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.service import ResolverService
from secondaryd.resolver.serving.pending import MIN_WAIT
from secondaryd.resolver.upstream.udp import MAX_SPARE_SOCKETS
from secondaryd.wire.constants import AA, NOERROR, RD, SERVFAIL, TC, A
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Record
from tests.harness.asking import over_udp
from tests.harness.ports import HOST, free_port
from tests.resolver.engine.world import wire


def answer(query):
    reply = query.reply(flags=AA)
    reply.answer = [Record(query.question.name, A, 60, bytes([192, 0, 2, 1]))]
    return reply.to_wire()


class Lab:
    """A resolver in front of a server that does what each name's first label says."""

    async def start(self, nursery, settings=""):
        self.asked, self.port, upstream = [], free_port(), free_port()
        text = f'listen = "{HOST}:{self.port}"\nstub = {{ "z.test" = "{HOST}:{upstream}", "shut" = "{HOST}:1" }}'
        self.config = config = resolver_config(load_text(f"[resolver]\n{text}\n{settings}", Path("config.toml")))
        self.service = ResolverService(config)
        await nursery.start(self.service.run)
        self.service.listen({one: bind_udp(one[1]) for one in config.listeners if one[0] == "udp"})
        await nursery.start(self._datagrams, upstream)
        await nursery.start(
            lambda task_status: trio.serve_tcp(self._stream, upstream, host=HOST, task_status=task_status)
        )
        return self

    async def _datagrams(self, port, task_status):
        with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
            await sock.bind((HOST, port))
            async with trio.open_nursery() as nursery:
                task_status.started()
                while True:
                    nursery.start_soon(self._reply, sock, *await sock.recvfrom(512))

    async def _reply(self, sock, packet, source):
        query = Message.from_wire(packet)
        label = query.question.name[1:5]
        self.asked.append((source[1], query.id))
        await trio.sleep({b"slow": MIN_WAIT + 0.1, b"mute": 60, b"both": 0.05}.get(label, 0))
        if label == b"junk":
            await sock.sendto(b"junk", source)
            await trio.sleep(0.01)
        await sock.sendto(query.reply(flags=TC).to_wire() if label == b"long" else answer(query), source)

    async def _stream(self, stream):
        reply = answer(Message.from_wire((await stream.receive_some())[2:]))
        await stream.send_all(len(reply).to_bytes(2) + reply)

    async def ask(self, *names):
        exchanges = [Exchange(Message(0, RD, Question(wire(name), A))) for name in names]
        await over_udp((HOST, self.port), exchanges, timeout=10)
        return [(one.reply.rcode, len(one.reply.answer)) for one in exchanges]


@pytest.fixture(autouse=True)
def no_internal_error():
    log.recent.clear()
    yield
    assert [entry for entry in log.recent if entry.event == "internal error"] == []


async def test_every_kind_of_wait_ends_in_an_answer(nursery):
    lab = await Lab().start(nursery)
    names = "plain", "slow", "junk", "long", "both", "both"
    assert await lab.ask(*names, "www.shut.") == [(NOERROR, 1)] * len(names) + [(SERVFAIL, 0)]
    assert lab.service.status().counters["joined_fetches"] == 1


async def test_each_query_has_a_port_and_an_id_of_its_own_and_only_spare_sockets_stay_open(nursery):
    lab = await Lab().start(nursery)
    gc.collect()  # Engines of earlier tests each hold a descriptor until then.
    before = len(os.listdir("/proc/self/fd"))
    assert set(await lab.ask(*(f"n{index}" for index in range(300)))) == {(NOERROR, 1)}
    for numbers in zip(*lab.asked, strict=True):
        assert len(set(numbers)) > 280 and list(numbers) != sorted(numbers)
    assert len(os.listdir("/proc/self/fd")) <= before + MAX_SPARE_SOCKETS
    lab.service.reconfigure(lab.config)
    assert len(os.listdir("/proc/self/fd")) == before


async def test_a_question_that_is_stuck_gives_way_when_there_is_no_room(nursery):
    lab, stuck = await Lab().start(nursery, "max_questions = 1"), []

    async def wait():
        stuck.extend(await lab.ask("mute"))

    async with trio.open_nursery() as inner:
        inner.start_soon(wait)
        while not lab.asked:
            await trio.sleep(0.01)
        await trio.sleep(MIN_WAIT)
        assert await lab.ask("plain") == [(NOERROR, 1)]
    assert (stuck, lab.service.status().counters["overloaded"]) == ([(SERVFAIL, 0)], 1)
