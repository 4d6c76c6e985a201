"""The promise: once a cache has acknowledged everything for a serial, it gives no older answer, and a change to
one RRset evicts nothing unrelated.

The real planner, receivers, relays and sharing run here. Only the network and the sender's retries are made up.
"""

import math
import os
import random
from pathlib import Path

import pytest
import trio

from secondaryd.config.load import load_text
from secondaryd.fanout.plan.flush import least
from secondaryd.fanout.plan.needs import needs
from secondaryd.net.client import Client
from secondaryd.net.exchange import Exchange
from secondaryd.peers.link import Link
from secondaryd.resolver.cache.cache import PROVISIONAL_TTL
from secondaryd.resolver.config import resolver_config
from secondaryd.resolver.service import ResolverService
from secondaryd.resolver.sharing.sender import ShareSender
from secondaryd.store.data.diff import change_between
from secondaryd.wire.constants import AD, NOERROR, RD, SOA, TC
from secondaryd.wire.expire import build
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.name import ancestors
from tests.resolver.engine import model
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import (
    HOST,
    ORIGIN,
    OTHER,
    ZONE,
    gist,
    question_of,
    settings_of,
    wall_clock,
    zone_records,
)
from tests.store.stores import load

SEEDS = int(os.environ.get("SECONDARYD_FRESHNESS_SEEDS", 12))
EDITS, CACHES, FIRST_PORT = 10, 3, 5301
RELAYED = CACHES - 1  # This cache hears of changes only from its peers.
LONGEST_DELAY, RELAY_DELAY = 0.3, 0.01
QUESTIONS = [f"{name} {rtype}" for name in model.ASKED for rtype in model.TYPES]
BYSTANDERS = ["keep A", "keep TXT", "x.keep A"]
CONFIG = f"""
keys.flush = {{ algorithm = "hmac-sha256", secret = "{"A" * 43}=" }}
keys.share = {{ algorithm = "hmac-sha256", secret = "{"B" * 42}A=" }}
[resolver]
listen = ["127.0.0.1:PORT"]
stub = {{ "{ZONE}" = ["{HOST}"] }}
expire_senders = [{{ key = "flush", zones = ["{ZONE}"] }}]
sharing = {{ key = "share", peers = {[f"127.0.0.1:{FIRST_PORT + index}" for index in range(CACHES)]} }}
"""


class Story:
    """One zone's life. A version's serial is its index in `versions`."""

    def __init__(self, world, seed, nursery):
        self.world, self.rng, self.nursery = world, random.Random(seed), nursery
        self.editor = random.Random(f"edits {seed}")
        denial = (None, "nsec", "nsec3")[seed % 3]
        self.signer = denial and Signer(ZONE, denial)
        self.shows_version, self.apex_wildcard = seed % 4 != 3, seed % 5 == 4
        self.versions, self.records, self.services = [], [], []
        self.caught_up = []  # When the lagging server got each version.
        self.acknowledged = [[] for _ in range(CACHES)]  # When each cache had confirmed all of each version.
        self.loading = trio.Lock()
        self.checked = 0
        self.copies = (0, 1, 1, 2)  # How many times a shared answer may arrive.

    async def begin(self):
        for host, address in model.CHILD_HOSTS.items():
            for cut in model.CUTS:
                await self.world.serve(model.child_body(host), f"{cut}.{ZONE}", address, signer=model.child_signer(cut))
        for address in HOST, OTHER, *model.CHILD_HOSTS.values():
            self.world[address].delay = self.delay
            self.world[address].shows_version = self.shows_version
        version = model.Version(model.FIXED, bool(self.signer))
        for _ in range(4):
            version = version.edited(self.editor, apex_wildcard=self.apex_wildcard)
        await self.publish(version, lag=0)
        await trio.sleep(1)
        for index in range(CACHES):
            config = resolver_config(load_text(CONFIG.replace("PORT", str(FIRST_PORT + index)), Path("config.toml")))
            settings = settings_of(*[self.signer.ds] if self.signer else [], hosts=(HOST, OTHER))
            self.services.append(ResolverService(config._replace(settings=settings), self.world, wall_clock()))
            self.key = config.resolver.expire_senders[0].key
            await self.nursery.start(self.services[-1].run)

    def delay(self):
        return self.rng.choice((0.001, 0.01, self.rng.uniform(0, LONGEST_DELAY)))

    async def publish(self, version, lag):
        serial, records = (
            len(self.versions),
            zone_records(version.body(), serial=len(self.versions), signer=self.signer),
        )
        self.versions.append(version)
        self.records.append(records)
        await load(self.world[HOST].store, ORIGIN, records)
        self.nursery.start_soon(self.catch_up, serial, lag)
        names = {name for record in records for name in ancestors(record.owner)}
        flushes = least(needs(change_between(ORIGIN, self.records[-2], records), names.__contains__)) if serial else []
        for index in range(CACHES):
            self.acknowledged[index].append(math.inf)
        for index in range(RELAYED):
            self.nursery.start_soon(self.fan_out, index, serial, flushes)

    async def catch_up(self, serial, lag):
        await trio.sleep(lag)
        async with self.loading:
            if serial >= len(self.caught_up):
                await load(self.world[OTHER].store, ORIGIN, self.records[serial])
                self.caught_up += [trio.current_time()] * (serial + 1 - len(self.caught_up))

    async def fan_out(self, index, serial, flushes):
        async with trio.open_nursery() as nursery:
            for flush in flushes:
                nursery.start_soon(self.send_until_confirmed, index, flush)
        self.acknowledged[index][serial] = now = trio.current_time()
        self.acknowledged[RELAYED][serial] = min(self.acknowledged[RELAYED][serial], now + 10 * RELAY_DELAY)

    async def send_until_confirmed(self, index, flush):
        while True:
            soa = next(record for record in self.records[-1] if record.rtype == SOA)
            exchange = Exchange(build(flush.name, flush.rtype, flush.scope, soa), self.key)
            packet = exchange.to_wire()
            if self.rng.random() < 0.3:
                self.nursery.start_soon(self.deliver, index, packet, self.rng.uniform(0, 10))
            reply = await self.deliver(index, packet, self.delay()) if self.rng.random() < 0.8 else None
            if reply and self.rng.random() < 0.8 and exchange.accept(reply) and exchange.reply.rcode == NOERROR:
                return
            await trio.sleep(0.2)

    async def deliver(self, index, packet, delay=0, transport="udp"):
        await trio.sleep(delay)
        handled = self.services[index].dispatcher.handle(packet, Client("127.0.0.1", transport))
        return await handled() if callable(handled) else handled

    def share(self, packet, peer):
        for _ in range(self.rng.choice(self.copies)):
            self.nursery.start_soon(
                self.deliver, peer.port - FIRST_PORT, packet, self.delay() * self.rng.choice((1, 10))
            )

    async def relay(self, link, items, make, asked):
        await trio.sleep(RELAY_DELAY)
        for item in items:
            asked[item] = make(item)
            asked[item].accept(await self.deliver(link.route.address.port - FIRST_PORT, asked[item].to_wire()))

    def oldest_allowed(self, index):
        """A server that hides its version can be caught out only by time, so its lag is allowed for."""
        now = trio.current_time()
        times = [*self.acknowledged[index], math.inf]
        oldest = max(next(serial for serial, time in enumerate(times) if time > now) - 1, 0)
        if self.shows_version:
            return oldest
        return min(oldest, max(sum(time <= now - PROVISIONAL_TTL - 1 for time in self.caught_up) - 1, 0))

    async def check(self, index, question):
        oldest, (name, rtype) = self.oldest_allowed(index), question_of(question)
        query = Message(0, RD, Question(name, rtype), edns=Edns(4096, True))
        reply = Message.from_wire(await self.deliver(index, query.to_wire()))
        if reply.flags & TC:
            reply = Message.from_wire(await self.deliver(index, query.to_wire(), transport="tcp"))
        versions = self.versions[oldest:]
        got, allowed = (gist(reply, rtype), bool(reply.flags & AD)), model.answers(versions, *question.split())
        if len(versions) == 1:
            self.checked += 1
        else:  # Data from one version and proofs from another may fail to validate until the change is through.
            allowed = {(answer, secure) for answer, _ in allowed for secure in (True, False)}
            allowed |= {("SERVFAIL", False)} if self.signer else set()
        assert got in allowed, (
            f"cache {index}, {question}, {got}, {reply.edns}, from serial {oldest}: {[v.data for v in versions]}"
        )

    async def keep_asking(self, rng):
        while True:
            self.nursery.start_soon(self.check, rng.randrange(CACHES), rng.choice(QUESTIONS))
            await trio.sleep(rng.expovariate(8))

    async def ask_everything(self, questions=QUESTIONS, caches=range(CACHES)):
        async with trio.open_nursery() as nursery:
            for index in caches:
                for question in questions:
                    nursery.start_soon(self.check, index, question)


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_no_answer_is_older_than_what_was_acknowledged(autojump_clock, world, nursery, monkeypatch, seed):
    random.seed(seed)
    trio._core._run._r.seed(seed)  # The order in which trio runs tasks. Hypothesis seeds it the same way.
    story = Story(world, seed, nursery)
    monkeypatch.setattr(ShareSender, "_send", lambda _, packet, peer: story.share(packet, peer))
    monkeypatch.setattr(Link, "ask_all", lambda link, *arguments: story.relay(link, *arguments))
    await story.begin()
    await story.ask_everything(QUESTIONS + BYSTANDERS)

    async with trio.open_nursery() as askers:
        askers.start_soon(story.keep_asking, random.Random(seed))
        for _ in range(EDITS):
            version = story.versions[-1].edited(story.editor, apex_wildcard=story.apex_wildcard)
            await story.publish(version, lag=story.rng.choice((0, 0.5, 3, 8)))
            await trio.sleep(story.rng.choice((0.05, 0.5, 2, 5)))
            await story.ask_everything(caches=[story.rng.randrange(CACHES)])
        askers.cancel_scope.cancel()
    await trio.sleep(100)
    await story.ask_everything()
    assert story.checked >= 2 * CACHES * len(QUESTIONS)
    if not story.apex_wildcard:  # Whose changes take the whole zone with them.
        world.questions()
        await story.ask_everything(BYSTANDERS)
        assert world.questions() == []

    await story.ask_everything(["keep A"])
    await story.publish(
        model.Version(story.versions[-1].data | {("keep", "A"): "192.0.2.100"}, bool(story.signer)), lag=0
    )
    await trio.sleep(20)
    world.questions()
    await story.ask_everything([*QUESTIONS, "keep A"])
    assert set(world.questions()) == {"keep A"}

    # Sharing was at work all along: a new answer reaches the other caches without a query of theirs.
    story.copies = (1,)
    await story.ask_everything(["ns A"], caches=[0])
    await trio.sleep(11 * LONGEST_DELAY)
    await story.ask_everything(["ns A"])
    assert world.questions() == ["ns A"]
