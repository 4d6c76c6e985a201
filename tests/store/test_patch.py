"""An IXFR gives the same version whether it is applied in place, in one pass, or in several."""

import random
from contextlib import nullcontext

import pytest

from secondaryd.content.errors import BrokenHistory
from secondaryd.store.data import journal, patch
from secondaryd.store.data.keys import NAMES, KeyMaker
from secondaryd.store.draft import Draft
from secondaryd.store.errors import DamagedZone
from secondaryd.store.header import FOREVER
from secondaryd.wire.record import Record
from tests.store.stores import ROOMY, load, open_store, wire

ORIGIN = wire("example.")
WAYS = {"in place": {}, "one pass": {"MAX_NODES": 0}, "several passes": {"MAX_NODES": 0, "MAX_MEMORY": 50_000}}


@pytest.fixture
async def store(tmp_path):
    store = open_store(tmp_path)
    yield store
    store.database.close()


def choose(monkeypatch, way):
    for name, value in WAYS[way].items():
        monkeypatch.setattr(patch, name, value)


def soa(serial):
    return Record(ORIGIN, 6, 60, b"\0\0" + serial.to_bytes(4) * 5)


def text(number, words, ttl=60):
    return Record(b"\4%04d" % number + ORIGIN, 16, ttl, bytes([len(words)]) + words)


def header_of(store):
    with store.read() as txn:
        return txn.header(ORIGIN)


def served(store):
    with store.snapshot(ORIGIN) as snapshot:
        return sorted(snapshot.records())


async def change(store, removed, added):
    """Returns the records that the journal says were removed and added."""
    edits = [(False, record) for record in removed] + [(True, record) for record in added]
    with Draft(store, ORIGIN, header_of(store), ROOMY) as draft:
        for start in range(0, len(edits), 700):
            await draft.edit(edits[start : start + 700])
            await draft.make_room()
        await draft.seal(soa(2), incremental=True)
        await draft.compare(for_caches=False)
        await store.write(lambda txn: draft.publish(txn, FOREVER))
    with store.read() as txn:
        step = next(journal.newest_first(txn, ORIGIN))
    parts = (journal.chunks(store.database, step.ident, part) for part in (journal.REMOVED, journal.ADDED))
    return [{record for chunk in part for record in chunk} for part in parts]


@pytest.mark.parametrize("way", WAYS)
async def test_the_result_is_that_of_a_whole_transfer(store, monkeypatch, way):
    choose(monkeypatch, way)
    rng = random.Random(1)

    def some():
        """Name 0 has a long node, and name 1 one that becomes long."""
        return {text(rng.choice([0, *rng.choices(range(2, 3000), k=7)]), rng.randbytes(30)) for _ in range(3000)}

    old = some()
    removed = rng.sample(sorted(old), 2000)
    added = [*sorted(some() | {text(1, rng.randbytes(30)) for _ in range(200)}), removed[0]._replace(ttl=5)]
    new = old - set(removed) | set(added)
    await load(store, ORIGIN, [soa(1), *sorted(old)])
    generation = header_of(store).generation
    assert await change(store, removed, added) == [{soa(1), *removed}, {soa(2), *added}]
    assert served(store) == sorted([soa(2), *new])
    patched = header_of(store)
    assert (patched.generation == generation) == (way == "in place")
    await load(store, ORIGIN, [soa(2), *sorted(new)])
    whole = header_of(store)
    assert (patched.records, patched.size, patched.digest) == (whole.records, whole.size, whole.digest)


@pytest.mark.parametrize("others", [0, 300])
async def test_records_are_matched_as_dns_compares_them(store, others):
    rest = [soa(2), *(text(1, b"filler number %d" % number) for number in range(others))]
    words = text(1, b"words")
    server = Record(words.owner, 2, 60, wire("ns.example."))
    await load(store, ORIGIN, [soa(1), *rest[1:], words, server])
    with pytest.raises(BrokenHistory, match="removes"):
        await change(store, [text(1, b"WORDS")], [])
    with pytest.raises(BrokenHistory, match="adds"):
        await change(store, [], [text(1, b"words", 5)])
    await change(store, [server._replace(ttl=1, rdata=wire("NS.example.")), server], [text(1, b"WORDS")] * 2)
    assert served(store) == sorted([*rest, words, text(1, b"WORDS")])


@pytest.mark.parametrize("seed", range(4))
async def test_any_edits_at_a_short_node_and_a_long_one_fit_or_fail_alike(store, seed):
    """An edit must change something, unless it repeats one made since the last turn between removing and adding."""
    rng = random.Random(seed)
    filler = [text(2, b"filler number %d" % number) for number in range(300)]
    for _ in range(15):
        held = {words for words in (b"a", b"b") if rng.random() < 0.5}
        await load(store, ORIGIN, [soa(1), *filler, *(text(name, words) for name in (1, 2) for words in held)])
        edits, in_turn, fits = [], set(), True
        for _ in range(5):
            words = rng.choice([b"a", b"b"])
            adds = (words not in held) != (rng.random() < 0.15)
            in_turn = in_turn if edits and edits[-1][0] == adds else set()
            fits = fits and ((words in held) != adds or words in in_turn)
            in_turn.add(words)
            held = held | {words} if adds else held - {words}
            edits.append((adds, words))
        for name in 1, 2:
            with Draft(store, ORIGIN, header_of(store), ROOMY) as draft:
                await draft.edit((adds, text(name, words)) for adds, words in edits)
                with nullcontext() if fits else pytest.raises(BrokenHistory):
                    await draft.seal(soa(2), incremental=True)
                    with draft.overlay() as overlay:
                        found = set(overlay.at(text(name, b"").owner)) - set(filler)
                    assert found == {text(name, words) for words in held}


async def test_a_few_edits_at_very_large_nodes_are_not_applied_in_place(store, monkeypatch):
    monkeypatch.setattr("secondaryd.store.draft.MAX_BYTES", 1000)
    old = [text(1, b"filler number %d" % number) for number in range(300)]
    await load(store, ORIGIN, [soa(1), *old])
    generation = header_of(store).generation
    await change(store, old[:1], [])
    assert served(store) == sorted([soa(2), *old[1:]])
    assert header_of(store).generation != generation


@pytest.mark.parametrize("way", ["one pass", "several passes"])
@pytest.mark.parametrize("number", [0, 999], ids=["at an edited name", "at another"])
async def test_damage_is_not_copied_into_the_new_version(store, monkeypatch, way, number):
    choose(monkeypatch, way)
    await load(store, ORIGIN, [soa(1), *(text(each, b"sound") for each in range(1000))])
    key = KeyMaker(header_of(store).generation, ORIGIN).key(NAMES, text(number, b"").owner)
    await store.write(lambda txn: txn.nodes.put(key, txn.nodes.get(key).replace(b"sound", b"round")))
    with pytest.raises(DamagedZone):
        await change(store, [], [text(each, b"new") for each in range(900)])
