"""Replies from upstream servers into the resolver: referrals, aliases, denials, keys and signatures."""

from contextlib import nullcontext

import trio

from secondaryd.net.exchange import ExchangeError
from secondaryd.resolver.dnssec import signatures
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import A
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import type_from_text
from tests.fuzz.base import Base, join
from tests.fuzz.samples import ORIGIN, QUESTIONS, ZONE, zone
from tests.fuzz.targets.zone_checks import credulous
from tests.resolver.engine.signer import WALL, Signer
from tests.store.stores import load, open_store, respond, wire

VALIDATING, CREDULOUS, FORWARDING, MINIMISING = 1, 2, 4, 8
SERVERS = (UpstreamServer("127.0.0.1"),)  # Only a label: no socket is opened.


class Replay:
    """The engine's transport. Each reply is used once, and made to match the query."""

    def __init__(self, replies):
        self._replies = iter(replies)

    async def ask(self, server, query, *, tcp, timeout):
        await trio.lowlevel.checkpoint()
        try:
            reply = Message.from_wire(next(self._replies, b""))
        except Malformed:
            raise ExchangeError("connection refused") from None
        reply.id, reply.question = query.id, query.question
        return reply


class Recorder:
    def __init__(self, store):
        self._store, self.replies = store, []

    async def ask(self, server, query, *, tcp, timeout):
        self.replies.append(respond(self._store, query.to_wire(), tcp=True))
        return Message.from_wire(self.replies[-1])


class Target(Base):
    """The first piece is the number of a question; the rest are replies."""

    async def prepare(self):
        self.anchor = Signer(ZONE).ds
        self.questions = [
            (ORIGIN if name == "@" else wire(f"{name}.{ZONE}"), type_from_text(rtype))
            for name, rtype in map(str.split, QUESTIONS)
        ]
        store = open_store(self.folder)
        self.cleanup.callback(store.database.close)
        trusting = VALIDATING | CREDULOUS
        for denial, mode in (
            ("nsec", trusting),
            ("nsec3", trusting | FORWARDING),
            ("opt-out", VALIDATING),
            (None, MINIMISING),
        ):
            await load(store, ORIGIN, Signer(ZONE, denial).sign(zone()) if denial else zone())
            for number in range(len(self.questions)):
                await self._resolve(mode, number, recorder := Recorder(store))
                self.seeds.append(join(mode, bytes([number]), *recorder.replies[:5]))

    async def feed(self, mode, pieces):
        with credulous(signatures) if mode & CREDULOUS else nullcontext():
            await self._resolve(mode, sum(pieces[0]) % len(self.questions), Replay(pieces[1:]))

    async def _resolve(self, mode, number, transport):
        route = {"forwarders" if mode & FORWARDING else "stubs": {ORIGIN: SERVERS}}
        anchors = (self.anchor,) if mode & VALIDATING else ()
        settings = Settings(trust_anchors=anchors, minimise=bool(mode & MINIMISING), **route)
        engine, (name, rtype) = Engine(settings, transport, wall=lambda: WALL), self.questions[number]
        results = [await engine.resolve(name, rtype), engine.cached(name, rtype), engine.cached(b"\1x" + name, A)]
        for result in filter(None, results):
            answer, authority = result.sections(rtype, True)
            Message.from_wire(Message(answer=answer, authority=authority).to_wire())
        engine.cache.expire(name, rtype)
