"""An outgoing AXFR holds exactly the stored records, whichever nodes take the compiled short cut."""

import random
from contextlib import suppress

import dns.message
import pytest

from secondaryd.downstream import outgoing, plain_nodes
from secondaryd.store.data.keys import NAMES, KeyMaker
from secondaryd.store.data.node import entry
from secondaryd.store.lmdb.cursor import ROW_HEAD
from secondaryd.wire.constants import AXFR, HEADER_SIZE, NS, QR, SOA, TXT
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Malformed, Record
from secondaryd.wire.writer import Writer
from tests.store.stores import load, open_store, wire

MX, MINFO, SRV, PRIVATE = 15, 14, 33, 65280
FULL = 0x4000
compiled = pytest.mark.skipif(plain_nodes.__file__.endswith(".py"), reason="the build is uncompiled")


@pytest.fixture
def store(tmp_path):
    store = open_store(tmp_path)
    yield store
    store.database.close()


def random_name(rng, origin):
    name = origin
    for _ in range(rng.choice((0, 1, 1, 2, 3, 130))):
        alphabet = rng.choices((b"ab", b"aB\xc0\xff", b"a\0\1"), (20, 2, 1))[0]
        label = bytes(rng.choices(alphabet, k=rng.choice((1, 1, 2, 5, 63))))
        if len(name) + len(label) < 255:
            name = bytes([len(label)]) + label + name
    return name


def random_record(rng, origin):
    target = random_name(rng, rng.choice((origin, b"\0", wire("other.EXAMPLE."))))
    rtype, rdata = rng.choice(
        (
            (NS, target),
            (MX, rng.randbytes(2) + target),
            (MINFO, target + random_name(rng, origin)),
            (SRV, rng.randbytes(6) + target),
            (PRIVATE, rng.randbytes(rng.choices((0, 4, 900, 20_000), (20, 200, 5, 1))[0])),
        )
    )
    return Record(random_name(rng, origin), rtype, rng.randrange(1 << 31), rdata)


async def transfer(store, origin, records):
    await load(store, origin, [Record(origin, SOA, 60, b"\0\0" + bytes(20)), Record(origin, NS, 60, b"\0"), *records])
    with store.snapshot(origin) as snapshot:
        head = Message(flags=QR, question=Question(origin, AXFR), edns=Edns())
        return list(snapshot.records()), list(outgoing.messages(snapshot, [], head, 0))


@pytest.mark.parametrize("origin", [".", "example.", "a.b.a.b.example."])
async def test_random_zones_arrive_with_every_byte_and_letter_case(store, origin):
    rng, origin = random.Random(origin), wire(origin)
    stored, messages = await transfer(store, origin, [random_record(rng, origin) for _ in range(2000)])
    answers = [Message.from_wire(message).answer for message in messages]
    assert sorted([record for answer in answers for record in answer][:-1]) == sorted(stored)
    assert all(len(message) <= FULL + 11 or len(answer) == 1 for message, answer in zip(messages, answers, strict=True))
    assert len(dns.message.from_wire(messages[1], one_rr_per_rrset=True).answer) == len(answers[1])


async def test_names_are_compressed_and_messages_are_filled(store):
    origin, target = wire("a-long-name.example."), wire("ns.a-provider.example.")
    owners = [b"\5%05d" % number + origin for number in range(3000)]
    records = [Record(owner, rtype, 60, rdata) for owner in owners for rtype, rdata in ((NS, target), (TXT, b"\0"))]
    _, messages = await transfer(store, origin, records)
    shortest = len(owners) * ((6 + 2 + 10 + 2) + (2 + 10 + 1))
    assert shortest < sum(map(len, messages)) < 1.02 * shortest
    assert min(map(len, messages[:-1])) > FULL - 100


@compiled
def test_the_short_cut_leaves_a_damaged_row_or_writes_whole_records():
    rng, origin, writer, taken, left = random.Random(1), wire("example."), Writer(), 0, 0
    for _ in range(1000):
        rows = bytearray()
        for record in (random_record(rng, origin) for _ in range(3)):
            key, node = KeyMaker(1, origin).key(NAMES, record.owner), entry(*record[:4])
            rows += ROW_HEAD.pack(len(key), len(node)) + key + node
        for _ in range(rng.randrange(3)):
            rows[rng.randrange(min(len(rows), 80))] = rng.choice((0, 1, 64, 255, rng.randrange(256)))
        rows, full = bytes(rows[: rng.choice((None, None, rng.randrange(len(rows))))]), rng.choice((300, 700, FULL))
        writer.rewind(HEADER_SIZE)
        writer.buffer[full : full + 4] = b"mark"
        at, count = plain_nodes.append_plain(writer, rows, 0, origin, full)
        assert at <= len(rows)
        assert writer.size <= full
        assert writer.buffer[full : full + 4] == b"mark"
        writer.set_u16(6, count)
        with suppress(Malformed):  # Damaged RDATA is passed on as it is.
            taken += len(Message.from_wire(writer.to_bytes()).answer)
        left += at < len(rows)
    assert min(taken, left) > 300
