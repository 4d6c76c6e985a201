"""Batches of queries as the shortcut reads them. It must give the responder's own bytes and counts."""

import random

from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateRule
from secondaryd.wire.build import COMPILED
from secondaryd.wire.text import name_to_text
from tests.answer.test_shortcut import CLIENTS, Pair, random_proofs, random_query, random_records, soa
from tests.fuzz.base import Base, join
from tests.fuzz.samples import QUESTIONS, query
from tests.fuzz.workers import stocked_store
from tests.store.stores import load, wire

LIMITED, IPV6 = 1, 2
ODD_ZONE = wire("test.")
PROVEN_ZONES = [wire(f"proven{number}.") for number in range(4)]


class Target(Base):
    reads = "answer/shortcut/batches"

    async def prepare(self):
        rng = random.Random(1)
        store = await stocked_store(self)
        records = random_records(rng, ODD_ZONE, 400)
        await load(store, ODD_ZONE, [soa(ODD_ZONE, 1), *records])
        for origin in PROVEN_ZONES:
            few = random_records(rng, origin, 100)
            await load(store, origin, [soa(origin, 1), *few, *random_proofs(rng, origin, few)])
            self.seeds.append(join(0, query("missing A", origin=name_to_text(origin), want_dnssec=True)))
        if COMPILED:
            self.pairs = [Pair(Policy(cookie_secret=bytes(16)), rule) for rule in (None, RateRule(50))]
            txn = self.cleanup.enter_context(store.read())
            for pair in self.pairs:
                pair.read_from(txn)
        self.seeds += [join(0, query(one, origin="plain."), query(one, want_dnssec=True)) for one in QUESTIONS]
        self.seeds += [join(mode, query("www A", (10, bytes(8)), (8, bytes(4)))) for mode in (0, LIMITED | IPV6)]
        self.seeds += [join(0, query("www A", origin="closed.plain."))]
        self.seeds += [join(0, random_query(rng, record.owner, [])) for record in rng.sample(records, 40)]

    def feed(self, mode, pieces):
        if COMPILED:
            pair = self.pairs[mode & LIMITED]
            pair.prepare([(packet[:1400], CLIENTS[mode & IPV6]) for packet in pieces[:15]])
            pair.compare()
