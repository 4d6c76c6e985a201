"""Replies from upstream servers into the resolver: referrals, aliases, denials, keys and signatures."""

from contextlib import ExitStack
from unittest import mock

from secondaryd.net.exchange import ExchangeError
from secondaryd.resolver.dnssec import signatures
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.resolver.upstream.exchange import Carrier
from secondaryd.resolver.upstream.streams import StreamPool
from secondaryd.wire.constants import HEADER_SIZE, A
from secondaryd.wire.framing import framed
from secondaryd.wire.message import Message, match_reply
from secondaryd.wire.name import name_end
from secondaryd.wire.text import type_from_text
from tests.fuzz.base import Answering, Base, join
from tests.fuzz.samples import ORIGIN, QUESTIONS, ZONE, signed_zone, zone
from tests.fuzz.targets.zone_checks import credulous
from tests.resolver.engine.signer import WALL, Signer
from tests.store.stores import load, open_store, respond, wire

VALIDATING, CREDULOUS, FORWARDING, MINIMISING, BY_STREAM = 1, 2, 4, 8, 16
SERVERS = (UpstreamServer("127.0.0.1"),)  # Only a label: no socket is opened.


class Replay:
    """The engine's transport. Each reply is used once, and gets the query's ID and question."""

    def __init__(self, replies):
        self._replies = iter(replies)

    def reply_to(self, request):
        """Without a question of its own, it is left as it is."""
        reply = next(self._replies, b"")
        end = name_end(reply, HEADER_SIZE, len(reply))
        if end < 0 or reply[4:6] != b"\0\1":
            return request[:2] + reply[2:]
        question = request[HEADER_SIZE : name_end(request, HEADER_SIZE, len(request)) + 4]
        return request[:2] + reply[2:HEADER_SIZE] + question + reply[end + 4 :]

    async def ask(self, server, query, *, tcp, timeout):
        if reply := match_reply(query, self.reply_to(query.to_wire())):
            return reply
        raise ExchangeError("connection refused")


class StreamCarrier(Carrier):
    """It takes the transport's place, and brings each reply on a connection of its own, in two chunks."""

    def __init__(self, pump, replay):
        self._replay = replay
        self._pool = StreamPool(pump, self._dial)

    def send(self, exchange):
        self._pool.send(exchange)

    async def _dial(self, _server):
        return Answering(self._chunks_for)

    def _chunks_for(self, request):
        frame = framed([self._replay.reply_to(request)])
        return [frame[:20], frame[20:]]


class Recorder:
    def __init__(self, store):
        self._store, self.replies = store, []

    async def ask(self, server, query, *, tcp, timeout):
        self.replies.append(respond(self._store, query.to_wire(), tcp=True))
        return Message.from_wire(self.replies[-1])


class Target(Base):
    """The first piece is the number of a question; the rest are replies."""

    reads = """resolver/reply resolver/upstream/iteration resolver/upstream/inquiry resolver/upstream/fallback
    resolver/upstream/streams resolver/engine/resolution resolver/engine/validator resolver/dnssec/[!_]*"""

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
            await load(store, ORIGIN, signed_zone(ZONE, denial) if denial else zone())
            for number in range(len(self.questions)):
                await self._resolve(mode, number, recorder := Recorder(store))
                self.seeds.append(join(mode, bytes([number]), *recorder.replies[:5]))
        self.seeds += [bytes([seed[0] | BY_STREAM]) + seed[1:] for seed in self.seeds[::10]]

    def feed(self, mode, pieces):
        with ExitStack() as patches:
            if mode & CREDULOUS:
                patches.enter_context(credulous(signatures))
            if mode & BY_STREAM:
                patches.enter_context(mock.patch("secondaryd.resolver.engine.engine.TransportCarrier", StreamCarrier))
            self.loop.run(self._resolve, mode, sum(pieces[0]) % len(self.questions), Replay(pieces[1:]))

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
        engine.pump.close()
