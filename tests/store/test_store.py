import mmap
import random
from contextlib import closing

import pytest
import trio

from secondaryd.content.errors import BrokenHistory, LimitExceeded
from secondaryd.runtime.pace import chunks
from secondaryd.store import copy, draft
from secondaryd.store.clock import ClockReading, resumed
from secondaryd.store.data import journal, patch
from secondaryd.store.data.diff import change_between
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.draft import Bounds, Draft
from secondaryd.store.errors import DamagedStore, StoreError
from secondaryd.store.header import FOREVER
from secondaryd.store.lmdb.database import FILE_NAME, Database
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Record
from tests.store.stores import ROOMY, drop, load, open_store, wire

ORIGIN = wire("example.")


def soa(serial):
    return Record(ORIGIN, 6, 60, b"\0\0" + serial.to_bytes(4) + bytes(16))


def host(label, value=1, ttl=60):
    return Record(wire(f"{label}.example."), 16, ttl, b"\3" + value.to_bytes(3))


def served(store):
    with store.snapshot(ORIGIN) as snapshot:
        records = list(snapshot.records())
        assert snapshot.header.records == len(records)
        assert snapshot.header.size == sum(
            len(k) + len(v) for t in (0, 1) for rows in snapshot.rows(t) for k, v in rows
        )
        return sorted(records)


def last_step(store):
    with store.read() as txn:
        chunks = [chunk for _, chunk in txn.journal.items(id_prefix(next(journal.newest_first(txn, ORIGIN)).ident))]
    reader, records = Reader(b"".join(chunks)), []
    while reader.remaining():
        records.append(reader.record())
    middle = [index for index, record in enumerate(records) if record.rtype == 6][1]
    return set(records[:middle]), set(records[middle:])


async def edit(store, serial, removed, added):
    with store.read() as txn:
        base = txn.header(ORIGIN)
    with Draft(store, ORIGIN, base, ROOMY) as new:
        for one in [*[(False, record) for record in removed], *[(True, record) for record in added]]:
            await new.edit([one])
            await new.make_room()
        await new.seal(soa(serial), incremental=True)
        await new.compare(for_caches=True)
        return (await store.write(lambda txn: new.publish(txn, FOREVER)))[1]


@pytest.mark.parametrize("most", [1 << 30, 20_000])
async def test_a_zone_in_any_order_is_sorted_before_it_is_written(store, monkeypatch, most):
    monkeypatch.setattr("secondaryd.store.draft.SLICE_BYTES", 3000)
    monkeypatch.setattr("secondaryd.store.draft.MAX_SORTED_BYTES", most)
    monkeypatch.setattr("secondaryd.store.copy.SLICE_BYTES", 1000)
    rng = random.Random(1)
    records = [Record(b"\4%04d" % rng.randrange(900) + ORIGIN, 16, 60, b"\1%c" % rng.randrange(5)) for _ in range(4000)]
    await load(store, ORIGIN, [soa(1)])
    with store.read() as txn, Draft(store, ORIGIN, txn.header(ORIGIN), ROOMY) as new:
        await new.fill(b"".join(map(Record.to_wire, batch)) for batch in chunks([soa(2), *records], 50))
        await new.seal(soa(2), incremental=False)
        await new.compare(for_caches=False)
        await store.write(lambda txn: new.publish(txn, FOREVER))
    with store.snapshot(ORIGIN) as snapshot:
        assert sorted(snapshot.records()) == sorted({soa(2), *records})
        assert snapshot.header.records == len(set(records)) + 1


@pytest.fixture
async def store(tmp_path):
    store = open_store(tmp_path)
    yield store
    store.database.close()


@pytest.mark.parametrize("sliced", [False, True])
@pytest.mark.parametrize("seed", range(6))
async def test_any_run_of_versions_is_served_journalled_and_reported_exactly(store, seed, sliced, monkeypatch):
    if sliced:
        for module, name, value in (draft, "SLICE_BYTES", 200), (copy, "SLICE_BYTES", 50), (patch, "MAX_NODES", 3):
            monkeypatch.setattr(module, name, value)
        monkeypatch.setattr(journal, "CHUNK_SIZE", 100)
        monkeypatch.setattr(patch, "MAX_MEMORY", 1000 if seed % 2 else 1 << 20)
    rng, old = random.Random(seed), {soa(1)}
    await load(store, ORIGIN, old)
    for serial in range(2, 20):
        names = [".".join(rng.choices(["a", "B", "c", "\\000"], k=rng.randint(1, 4))) for _ in range(rng.randrange(90))]
        new = {r for r in sorted(old) if r.rtype != 6 and rng.random() < 0.8} | {soa(serial)}
        new |= {host(name, serial * 100 + n) for n, name in enumerate(names)}
        if rng.random() < 0.5:
            change = await load(store, ORIGIN, rng.sample(sorted(new) * 2, 2 * len(new)))
        else:
            change = await edit(store, serial, sorted(old - new - {soa(serial - 1)}), sorted(new - old - {soa(serial)}))
        assert served(store) == sorted(new)
        assert last_step(store) == (old - new, new - old)
        assert {node.name for node in change.nodes} == {record.owner.lower() for record in old ^ new}
        expected = change_between(ORIGIN, old, new)
        assert (change.appeared, change.vanished) == (expected.appeared, expected.vanished)
        old = new
    await drop(store, ORIGIN)
    await store.upkeep.sweep()
    with store.read() as txn:
        assert [list(table.items()) for table in (txn.nodes, txn.journal, txn.garbage, txn.history)] == [[]] * 4


async def test_empty_non_terminals_appear_and_vanish(store):
    await load(store, ORIGIN, [soa(1), host("a.b.c"), host("c")])
    change = await edit(store, 2, [host("a.b.c")], [host("x.y")])
    assert change.appeared == {wire("x.y.example."), wire("y.example.")}
    assert change.vanished == {wire("a.b.c.example."), wire("b.c.example.")}


async def test_re_signing_alone_changes_no_node(store):
    def signature(n):
        return Record(wire("a.example."), 46, 60, b"\0\x10" + bytes(16) + b"\0" + bytes([n]))

    await load(store, ORIGIN, [soa(1), host("a"), signature(1)])
    change = await edit(store, 2, [signature(1)], [signature(2)])
    assert [node.name for node in change.nodes] == [ORIGIN]


async def test_a_removal_matches_whatever_its_ttl_and_case_but_must_match(store):
    alias = Record(wire("a.example."), 5, 60, b"\1b\0")
    await load(store, ORIGIN, [soa(1), alias])
    with pytest.raises(BrokenHistory, match=r"a\.example\. TXT"):
        await edit(store, 2, [host("a")], [])
    await edit(store, 2, [Record(wire("A.example."), 5, 1, b"\1B\0")] * 2, [])
    assert served(store) == [soa(2)]


async def test_a_snapshot_keeps_its_version(store):
    first = [soa(1), *[host(f"h{n}") for n in range(1000)]]
    await load(store, ORIGIN, first)
    with store.snapshot(ORIGIN) as snapshot:
        records = snapshot.records()
        begun = [next(records)]
        await edit(store, 2, [host("h999")], [])
        await load(store, ORIGIN, [soa(3)])
        await store.upkeep.sweep()
        assert sorted([*begun, *records]) == sorted(first)


async def test_the_store_stops_growing_under_churn(store):
    sizes = []
    for serial in range(1, 81):
        await load(
            store, ORIGIN, [soa(2 * serial), *[host(n, serial) for n in range(300)]], bounds=Bounds(1 << 30, 100_000)
        )
        await edit(store, 2 * serial + 1, [host(1, serial)], [host("new", serial)])
        await store.upkeep.sweep()
        sizes.append(store.database.size())
    assert sizes[-1] <= 1.1 * sizes[29]


async def test_the_journal_keeps_its_newest_steps(store, monkeypatch):
    monkeypatch.setattr(journal, "MAX_STEPS", 3)
    for serial in range(1, 8):
        await load(store, ORIGIN, [soa(serial), host("a", serial)])
    with store.read() as txn:
        assert [step.serial for step in journal.steps_since(txn, ORIGIN, 4)] == [4, 5, 6]
        assert journal.steps_since(txn, ORIGIN, 3) == []
    await load(store, ORIGIN, [soa(7), host("forced")])
    with store.read() as txn:
        assert [journal.steps_since(txn, ORIGIN, serial) for serial in range(1, 8)] == [[]] * 7


async def test_limits_refuse_a_version_and_keep_the_last(store):
    await load(store, ORIGIN, [soa(1)])
    many = [soa(2), *[host(n) for n in range(3000)]]
    with pytest.raises(LimitExceeded, match="max_size"):
        await load(store, ORIGIN, many, bounds=Bounds(10_000, 1 << 20))
    with pytest.raises(LimitExceeded, match=r"at a\.example\."):
        await load(store, ORIGIN, [soa(2), *[Record(wire("a.example."), 10, 1, bytes([n]) * 60000) for n in range(20)]])
    store.reconfigure(1000)
    with pytest.raises(StoreError, match="store_size"):
        await load(store, ORIGIN, many)
    assert served(store) == [soa(1)]


async def test_the_map_grows(tmp_path):
    store = open_store(tmp_path, map_size=1 << 17)
    await load(store, ORIGIN, [soa(1), *[host(n) for n in range(20000)]])
    assert len(served(store)) == 20001


async def test_writes_that_come_together_share_a_commit_but_not_a_failure(store):
    seen = {}

    async def write(key):
        def job(txn):
            txn.table("t").put(key, b"")
            if key == b"bad":
                raise KeyError
            return txn.raw.id()

        try:
            seen[key] = await store.write(job)
        except KeyError:
            seen[key] = None

    for keys in (b"a", b"b"), (b"c", b"bad", b"d"):
        async with trio.open_nursery() as nursery:
            for key in keys:
                nursery.start_soon(write, key)
    assert seen[b"a"] == seen[b"b"]
    with store.read() as txn:
        assert [key for key, _ in txn.table("t").items()] == [b"a", b"b", b"c", b"d"]


@pytest.mark.parametrize("damage", [lambda data: b"x" * len(data), lambda data: data[: len(data) // 2]])
async def test_a_damaged_store_says_how_to_recover(store, tmp_path, damage):
    await load(store, ORIGIN, [soa(1), *[host(n) for n in range(3000)]])
    (other := tmp_path / "other").mkdir()
    (other / FILE_NAME).write_bytes(damage((tmp_path / FILE_NAME).read_bytes()))
    with pytest.raises(DamagedStore, match="move it away"):
        Database(other)


def test_a_sound_store_opens_though_its_last_pages_were_never_written(tmp_path):
    database = Database(tmp_path, durable=False)
    for count in 100, 200, 300:
        with database.writing() as txn:
            for number in range(count):
                txn.nodes.put(number.to_bytes(4), bytes(500))
            for number in reversed(range(1, count)):
                txn.nodes.delete(number.to_bytes(4))
    assert (tmp_path / FILE_NAME).stat().st_size < database.size()
    database.close()
    with closing(Database(tmp_path)) as database, database.read() as txn:
        assert list(txn.nodes.items()) == [(bytes(4), bytes(500))]


def test_a_store_that_has_lost_only_its_last_page_is_damaged(tmp_path):
    with closing(Database(tmp_path, durable=False)) as database, database.writing() as txn:
        txn.nodes.put(b"long", bytes(100_000))
    (file := tmp_path / FILE_NAME).write_bytes(file.read_bytes()[: -mmap.PAGESIZE])
    with pytest.raises(DamagedStore, match="cut short"):
        Database(tmp_path)


async def test_a_store_from_a_later_release_is_left_alone(store, tmp_path):
    await store.write(lambda txn: txn.set_number(b"format", 99))
    store.database.close()
    with pytest.raises(StoreError, match="format 99, from a later release"):
        Database(tmp_path)


@pytest.mark.parametrize(
    ("wall", "uptime", "boot", "downtime"),
    [
        (5030, 130, b"same", 30),
        (1000, 130, b"same", 30),  # The clock was set back.
        (9000, 20, b"next", 4000),
        (1000, 20, b"next", 20),  # Set back across a reboot: at least the new uptime has passed.
        (1000, 50, b"same", 0),
    ],
)
def test_downtime_counts_and_a_clock_set_back_adds_no_time(wall, uptime, boot, downtime):
    assert resumed(ClockReading(now=777, wall=5000, uptime=100, boot_id=b"same"), wall, uptime, boot) == 777 + downtime
