"""The shortcut gives the responder's own bytes and counts, for random zones, commits and queries."""

import os
import random
import struct
from array import array
from base64 import b32hexencode
from collections import Counter
from functools import partial
from ipaddress import ip_network

import pytest
import trio

from secondaryd.answer import zone_counts
from secondaryd.answer.codes import COUNTERS, DECLINED
from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateLimiter, RateRule
from secondaryd.answer.responder import Responder
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.answer.shortcut.batches import Shortcut
from secondaryd.net.acl import Acl, Rule
from secondaryd.runtime.pace import chunks
from secondaryd.store import access
from secondaryd.store.data.keys import NAMES, KeyMaker
from secondaryd.store.draft import Draft
from secondaryd.store.header import FOREVER
from secondaryd.store.leases import SIZE, Leases
from secondaryd.store.tables import ROTATING
from secondaryd.store.zone_list import enrol
from secondaryd.wire.build import COMPILED
from secondaryd.wire.constants import AAAA, CNAME, DNAME, DS, MX, NS, NSEC, NSEC3, NSEC3PARAM, RRSIG, SOA, SRV, TXT, A
from secondaryd.wire.name import ancestors
from secondaryd.wire.nsec3hash import nsec3_hash
from secondaryd.wire.record import Record
from tests.harness.frames import PretendQueue, Udp
from tests.store.stores import ROOMY, drop, load, open_store, wire

pytestmark = pytest.mark.skipif(not COMPILED, reason="there is no shortcut uncompiled")

SEEDS = int(os.environ.get("SECONDARYD_SHORTCUT_SEEDS", 6))
ORIGINS = [wire(name) for name in ("example.", "a.example.", "b.ns.example.", "test.", "a.b.c.test.", ".")]
LABELS = [b"a", b"b", b"ns", b"www", b"*"] * 6 + [
    b"a-long-label-1",
    b"a-long-label-2",
    b"x" * 63,
    b"\0",
    b"a\1",
    b"\xc1[",
]
TYPES = [A] * 6 + [AAAA, AAAA, NS, NS, CNAME, CNAME, CNAME, MX, MX, SRV, TXT, DS, RRSIG, RRSIG, 12, 14, 65, 257]
CLIENTS = [bytes([10, 0, 0, 1]), bytes([192, 0, 2, 9]), bytes.fromhex("20010db8") + bytes(12)]
WALL = 1_800_000_000


def name_below(rng, origin):
    name = origin
    for _ in range(rng.choice((0, 1, 1, 1, 2, 2, 3, 4))):
        label = rng.choice(LABELS) if rng.random() < 0.8 else b"h%d" % rng.randrange(300)
        if len(name) + len(label) < 255:
            name = bytes([len(label)]) + label + name
    return name


def spelled(rng, name):
    return name if rng.random() < 0.8 else b"".join(rng.choice((bytes([b]), bytes([b]).upper())) for b in name)


def soa(origin, serial):
    names = b"\2ns" + origin + b"\5Admin\7example\0"
    return Record(origin, SOA, 900, names + struct.pack("!5I", serial, 9, 9, 999, 300))


def random_records(rng, origin, count):
    def target():
        return spelled(rng, name_below(rng, origin if rng.random() < 0.7 else rng.choice(ORIGINS)))

    def rdata(rtype):
        if rng.random() < 0.01:
            return rng.choice((b"", rng.randbytes(3), target() + b"junk", rng.randbytes(700)))
        if rtype == RRSIG:
            return rng.choice([SOA, *TYPES]).to_bytes(2) + bytes(16) + origin + rng.randbytes(40)
        if rtype in (NS, CNAME, DNAME, NSEC, 12, MX, SRV):
            return rng.randbytes({MX: 2, SRV: 6}.get(rtype, 0)) + target()
        return target() + target() if rtype == 14 else rng.randbytes({A: 4, AAAA: 16}.get(rtype, 60))

    records = []
    while len(records) < count:
        owner = spelled(rng, name_below(rng, origin))
        rtype = rng.choice(TYPES) if rng.random() < 0.99 else DNAME
        if rtype != DNAME or len(owner) > len(origin) or rng.random() < 0.2:
            repeats = rng.choice((1, 1, 1, 2, 2, 3, 12 if rng.random() < 0.2 else 1))
            records += [Record(owner, rtype, rng.choice((60, 600, 3600)), rdata(rtype)) for _ in range(repeats)]
    return records


def random_proofs(rng, origin, records):
    """NSEC or NSEC3 records for most names, and their signatures. Some belong to another chain."""
    names = {name for record in records for name in ancestors(record.owner.lower()) if len(name) > len(origin)}
    owners = [origin, *(name for name in sorted(names) if rng.random() < 0.9)]
    if rng.random() < 0.5:
        proofs = [Record(owner, NSEC, rng.choice((60, 3600)), name_below(rng, origin)) for owner in owners]
    else:
        chains = [(rng.choice((0, 0, 3, 17)), rng.randbytes(rng.choice((0, 4)))) for _ in range(2)]
        proofs = []
        for owner in owners:
            iterations, salt = chains[rng.random() < 0.05]
            hashed = b" " + b32hexencode(nsec3_hash(owner, salt, iterations)) + origin
            rdata = struct.pack("!2BHB", 1, 0, iterations, len(salt)) + salt
            if owner == origin:
                proofs.append(Record(origin, NSEC3PARAM, 0, rdata))
            proofs.append(Record(hashed, NSEC3, rng.choice((60, 3600)), rdata + rng.randbytes(21)))
    signed = (one for one in proofs if rng.random() < 0.9)
    return [*proofs, *(Record(one.owner, RRSIG, 600, one.rtype.to_bytes(2) + bytes(16) + origin) for one in signed)]


def random_query(rng, name, cookies):
    """`cookies` are options from earlier responses, which may be valid."""
    qtype = rng.choice(TYPES) if rng.random() < 0.9 else rng.choice((0, SOA, SOA, DNAME, NSEC, 41, 251, 255, 65535))
    flags = rng.choice((0, 0x100, 0x130, 0x6CF)) if rng.random() < 0.98 else rng.getrandbits(16)
    opt = b""
    if rng.random() < 0.8:
        options = b""
        while rng.random() < 0.25:
            code = rng.choice((10, 10, 10, 10, 8, 8, 3, 9, 12, 65431))
            value = rng.choice([bytes(8), bytes(8), bytes(9), b"", *cookies[-3:]])
            options += struct.pack("!2H", code, len(value)) + value
        payload = rng.choice((1232, 1232, 4096, 0, rng.randint(512, 800)))
        opt = struct.pack("!x2HxB2H", 41, payload, rng.random() < 0.01, rng.choice((0, 0x8000, 1)), len(options))
        opt += options
    head = struct.pack("!6H", rng.getrandbits(16), flags, 1, 0, 0, bool(opt))
    packet = bytearray(head + spelled(rng, name) + struct.pack("!2H", qtype, 1) + opt)
    if rng.random() < 0.06:
        at = rng.randrange(len(packet) + 1)
        packet[at : rng.choice((at + 1, at + 1, len(packet)))] = rng.choice((b"", b"\0", b"\1", rng.randbytes(1)))
    return bytes(packet)


class Side:
    """A responder, with counts of its own."""

    def __init__(self, policy, rule, cache):
        self.counters = array("q", bytes(8 * COUNTERS))
        self.zone_counts = zone_counts.ZoneCounts(memoryview(bytearray(8 * zone_counts.WORDS)).cast("q"), bytes(16))
        limiter = rule and RateLimiter(rule, bytes(16), memoryview(array("q", bytes(8 << 12))))
        self.responder = Responder(policy, memoryview(self.counters), limiter, cache, self.zone_counts)

    def outcome(self, size):
        return self.responder.writer.to_bytes() if size > 0 else size


class Pair:
    """A worker's shortcut and responder, beside a responder that has no shortcut and remembers nothing."""

    def __init__(self, policy, rule=None):
        self.quick = Side(policy, rule, ResponseCache())
        self.plain = Side(policy, rule, None)
        self.shortcut = Shortcut(self.quick.responder)
        self.queue = PretendQueue()
        self.batch = self.queue.open()
        self.taken = []

    def read_from(self, txn, now=0.0):
        for side in self.quick, self.plain:
            side.responder.read_from(txn)
            side.responder.set_time(now, WALL)

    def prepare(self, queries):
        self.queries = queries
        self.queue.deliver(Udp(packet, client, client[::-1]).to_frame() for packet, client in queries)
        assert self.batch.receive() == len(queries)
        self.shortcut.prepare(self.batch)

    def compare(self):
        """`taken` is then the responses that the shortcut gave."""
        self.taken = []
        for index, (packet, client) in enumerate(self.queries):
            size = self.shortcut.respond(index)
            if size > 0:
                self.taken.append(self.quick.outcome(size))
            elif size == DECLINED:
                size = self.quick.responder.respond(packet, client, False)
            expected = self.plain.outcome(self.plain.responder.respond(packet, client, False))
            assert self.quick.outcome(size) == expected, packet
        self.batch.flush()
        assert self.quick.counters == self.plain.counters


class Zones:
    """Random zones in a store, and random commits to them."""

    def __init__(self, rng, store):
        self.rng = rng
        self.store = store
        self.records = {}
        self.serial = 0

    async def replace(self, origin):
        rng = self.rng
        records = random_records(rng, origin, rng.choice((5, 40, 150, 600)))
        if rng.random() < 0.2:
            records.append(rng.choice((Record(origin, NSEC, 9, origin), Record(origin, NSEC3PARAM, 9, b"\1\0\0\0\0"))))
        elif rng.random() < 0.3:
            records += random_proofs(rng, origin, records)
        self.serial += 1
        await load(self.store, origin, [soa(origin, self.serial), *records], rng.choice((FOREVER, FOREVER, 100.0)))
        self.records[origin] = records

    async def edit_in_place(self, origin):
        with self.store.read() as txn:
            base = txn.header(origin)
        added = [Record(name_below(self.rng, origin), TXT, 5, self.rng.randbytes(20)) for _ in range(5)]
        self.serial += 1
        with Draft(self.store, origin, base, ROOMY) as draft:
            await draft.edit([(True, record) for record in added])
            await draft.seal(soa(origin, self.serial), incremental=True)
            await draft.compare(for_caches=False)
            await self.store.write(partial(draft.publish, deadline=FOREVER))
        self.records[origin] += added

    async def commit(self):
        origin = self.rng.choice(ORIGINS)
        choice = self.rng.random()
        if origin not in self.records and choice < 0.2:
            await self.store.write(lambda txn: enrol(txn, [origin]))
        elif origin not in self.records or choice < 0.4:
            await self.replace(origin)
        elif choice < 0.85:
            await self.edit_in_place(origin)
        elif choice < 0.92:
            await self.store.write(lambda txn: access.save(txn, [(origin, Acl((Rule(ip_network("10.0.0.0/8")),)))]))
        else:
            await drop(self.store, origin)
            del self.records[origin]

    def some_name(self):
        rng = self.rng
        if not self.records or rng.random() < 0.3:
            return name_below(rng, rng.choice(ORIGINS))
        owner = rng.choice(self.records[rng.choice(list(self.records))]).owner
        return owner if rng.random() < 0.8 else name_below(rng, owner)


def kind_of(response):
    flags, _, answers, authorities = struct.unpack_from("!4H", response, 2)
    if flags & 0x200:
        return "slipped"
    if answers:
        return "alias, then authority" if authorities else "answer"
    return "referral" if not flags & 0x400 else "no name" if flags & 15 else "no type"


@pytest.fixture
async def store(tmp_path):
    store = open_store(tmp_path)
    yield store
    store.database.close()


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_random_zones_commits_and_queries(store, seed):
    """Each commit falls before a batch, between its lookups and its responses, or there with a change of view too."""
    rng = random.Random(seed)
    zones = Zones(rng, store)
    policy = Policy(rng.choice((1232, 600, 4096)), b"nsid", rng.choice((bytes(16), bytes(16), b"")))
    pair = Pair(policy, RateRule(3) if seed % 2 else None)
    kinds = Counter()
    cookies = []
    for origin in ORIGINS[:4]:
        await zones.replace(origin)
    for origin in ORIGINS[: seed % 3]:
        await store.write(partial(ROTATING.put, key=origin, row=b""))
    view = store.read()
    for turn in range(120):
        if turn % 4 == 0:
            view = store.database.advance(view)
            pair.read_from(view, rng.choice((turn / 2, turn / 2, 100.0)))
        names = [zones.some_name() for _ in range(rng.choice((1, 5, 15, 64, 64)))]
        pair.prepare([(random_query(rng, name, cookies), rng.choice(CLIENTS)) for name in names])
        if rng.random() < 0.25:
            await zones.commit()
            if rng.random() < 0.3:
                view = store.database.advance(view)
                pair.read_from(view)
        pair.compare()
        kinds.update(map(kind_of, pair.taken))
        cookies += [response[-24:] for response in pair.taken if response[-28:-24] == b"\0\x0a\0\x18"]
    view.close()
    assert [*map(pair.quick.zone_counts.of, ORIGINS)] == [*map(pair.plain.zone_counts.of, ORIGINS)]
    assert {"answer", "referral", "no name", "no type"} <= set(kinds)
    assert ("slipped" in kinds) == bool(seed % 2)


def plain_query(name, qtype=A):
    return struct.pack("!6H", 1, 0, 1, 0, 0, 0) + name + struct.pack("!2H", qtype, 1), CLIENTS[0]


@pytest.mark.parametrize("seed", range(SEEDS))
async def test_names_that_are_missing_from_signed_zones(store, seed):
    rng = random.Random(seed)
    pair = Pair(Policy(4096))
    with_do = struct.pack("!2Hx2HxB2H", A, 1, 41, 4096, 0, 0x8000, 0)
    proven = Counter()
    for serial in range(16):
        origin = rng.choice(ORIGINS)
        records = [one for one in random_records(rng, origin, rng.choice((3, 60, 400))) if one.rtype != DNAME]
        records = [one for one in records if rng.random() < 0.05 or b"*" not in one.owner]
        proofs = random_proofs(rng, origin, records)
        await load(store, origin, [soa(origin, serial), *records, *proofs])
        with store.read() as txn:
            pair.read_from(txn)
            for _ in range(20):
                names = [name_below(rng, rng.choice((origin, rng.choice(records or proofs).owner))) for _ in range(15)]
                head = struct.pack("!6H", 1, 0, 1, 0, 0, 1)
                pair.prepare([(head + spelled(rng, name) + with_do, CLIENTS[0]) for name in names])
                pair.compare()
                proven[proofs[0].rtype] += [*map(kind_of, pair.taken)].count("no name")
    assert min(proven[NSEC], proven[NSEC3PARAM]) > 50


async def test_every_name_of_a_deep_tree_and_every_gap_between_them_takes_the_shortcut(store):
    """Long keys make a tree of three levels from few names. Some keys differ only after their first 16 bytes."""
    origin = ORIGINS[0]
    labels = [b"%04d%s" % (n, b"x" * 50) if n % 3 else b"%s%04d" % (b"y" * (n % 50), n) for n in range(3000)]
    names = [bytes([len(label)]) + label + origin for label in labels]
    await load(store, origin, [soa(origin, 1), *(Record(name, TXT, 9, name * 2) for name in names[::2])])
    pair = Pair(Policy())
    random.Random(1).shuffle(names)
    with store.read() as txn:
        pair.read_from(txn)
        for start in range(0, len(names), 60):
            pair.prepare([plain_query(name, TXT) for name in names[start : start + 60]])
            pair.compare()
            assert len(pair.taken) == 60


async def test_each_of_more_zones_than_stay_open_is_found_again_before_and_after_a_commit(store):
    origins = [wire(f"zone{number}.example.") for number in range(1500)]

    async def load_all(serial, chosen):
        async with trio.open_nursery() as nursery:
            for origin in chosen:
                nursery.start_soon(load, store, origin, [soa(origin, serial), Record(b"\1a" + origin, TXT, 9, origin)])

    pair = Pair(Policy())
    for serial, chosen in (1, origins), (2, origins[::10]):
        await load_all(serial, chosen)
        with store.read() as txn:
            pair.read_from(txn)
            for label, qtype in (b"\1a", TXT), (b"", SOA):
                for some in chunks(origins, 60):
                    pair.prepare([plain_query(label + origin, qtype) for origin in some])
                    pair.compare()
                    assert len(pair.taken) == 60


async def test_zones_whose_names_have_one_hash_are_told_apart(store):
    """They take turns in one slot for open zones, and each is first sought at the place of the other."""
    origins = [wire("z56235.test."), wire("z132126.test.")]
    for serial, origin in enumerate(origins):
        await load(store, origin, [soa(origin, serial)])
    pair = Pair(Policy())
    with store.read() as txn:
        for first, second in origins, origins[::-1]:
            pair.read_from(txn)
            for origin in first, second, first, second:
                pair.prepare([plain_query(origin, SOA)])
                pair.compare()
                assert len(pair.taken) == 1


async def test_rotated_addresses_take_the_shortcut(store):
    origin = ORIGINS[0]
    await load(store, origin, [soa(origin, 1), *(Record(origin, A, 9, bytes([10, 0, 0, n])) for n in range(3))])
    await store.write(lambda txn: ROTATING.put(txn, origin, b""))
    pair = Pair(Policy())
    packet, client = plain_query(origin)
    with store.read() as txn:
        pair.read_from(txn)
        pair.prepare([(ident.to_bytes(2) + packet[2:], client) for ident in range(3)])
        pair.compare()
    assert [response[-1] for response in pair.taken] == [2, 0, 1]


async def test_a_deadline_that_was_renewed_only_in_memory_counts(store):
    origin = ORIGINS[0]
    await load(store, origin, [soa(origin, 1)], 100.0)
    pair = Pair(Policy())
    with store.read() as txn:
        txn.leases = Leases(bytearray(SIZE))
        txn.leases.grant(txn.header(origin).version, 200.0)
        for now, is_served in (99.0, True), (199.0, True), (200.0, False):
            pair.read_from(txn, now)
            pair.prepare([plain_query(origin, SOA)])
            pair.compare()
            assert len(pair.taken) == is_served


async def test_a_node_that_is_cut_short_is_left_to_the_responder(store):
    origin = ORIGINS[0]
    name = b"\3www" + origin
    await load(store, origin, [soa(origin, 1), Record(name, A, 9, bytes(4))])
    with store.read() as txn:
        key = KeyMaker(txn.header(origin).generation, origin).key(NAMES, name)
    await store.write(lambda txn: txn.nodes.put(key, txn.nodes.get(key)[:-1]))
    pair = Pair(Policy())
    with store.read() as txn:
        pair.read_from(txn)
        pair.prepare([plain_query(name)])
        assert pair.shortcut.respond(0) == DECLINED


async def test_it_rests_while_it_must_decline_everything_and_then_tries_again(store):
    origin = ORIGINS[0]
    await load(store, origin, [soa(origin, 1)])
    pair = Pair(Policy())
    taken = []
    with store.read() as txn:
        pair.read_from(txn)
        for qtype in [DS] + [SOA] * 17:
            pair.prepare([plain_query(origin, qtype)] * 20)
            pair.compare()
            taken.append(len(pair.taken))
    assert taken == [0] * 16 + [20] * 2
