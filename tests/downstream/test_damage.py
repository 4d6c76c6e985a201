"""Damage that a digest alone would find too late, or not at all."""

import pytest

from secondaryd.downstream import outgoing
from secondaryd.store.checking import damaged_zones
from secondaryd.store.data import journal
from secondaryd.store.data.keys import ID_SIZE
from secondaryd.store.errors import DamagedJournal
from secondaryd.wire.constants import IXFR
from secondaryd.wire.message import Message, Question
from tests.store.stores import load, open_store, records_of, wire

ORIGIN = wire("example.")


@pytest.fixture
async def store(tmp_path):
    """Its zone has one step, from serial 2 to 3, which takes several messages."""
    store = open_store(tmp_path)
    for serial in 2, 3:
        text = f"@ SOA ns admin {serial} 3600 600 86400 300\n@ NS ns\n"
        text += "".join(f"t{number} TXT {str(serial) * 250}\n" for number in range(80))
        await load(store, ORIGIN, records_of("example.", text))
    yield store
    store.database.close()


async def flip_key(store, table, row, at):
    def write(txn):
        rows = getattr(txn, table)
        key, value = list(rows.items())[row]
        damaged = bytearray(key)
        damaged[at] ^= 2
        rows.delete(key)
        rows.put(bytes(damaged), value)

    await store.write(write)


async def test_an_ixfr_is_not_ended_early_by_a_damaged_serial(store):
    def write(txn):
        key, chunk = next(txn.journal.items())
        assert key[ID_SIZE] == journal.REMOVED
        txn.journal.put(key, chunk.replace(b"\0\0\0\2\0\0\x0e\x10", b"\0\0\0\3\0\0\x0e\x10"))

    await store.write(write)
    with store.snapshot(ORIGIN) as snapshot, pytest.raises(DamagedJournal):
        next(outgoing.messages(snapshot, outgoing.steps_for(snapshot, 2), Message(question=Question(ORIGIN, IXFR)), 0))


@pytest.mark.parametrize(
    ("table", "row", "at"),
    [("journal", 0, ID_SIZE), ("history", 0, 1), ("history", 1, 1), ("history", 1, -3), ("zones", 0, 1)],
)
async def test_a_damaged_key_is_found_and_laid_to_its_zone(store, table, row, at):
    assert not list(damaged_zones(store.database))
    await flip_key(store, table, row, at)
    assert [origin for origin, _ in damaged_zones(store.database)] == [ORIGIN]


@pytest.mark.parametrize("table", ["nodes", "journal"])
@pytest.mark.parametrize(("sound", "damaged"), [(b"Mail", b"mail"), (b"Mail", b"MAil"), (b"relay", b"reLay")])
async def test_a_bit_that_only_changes_a_letters_case_is_found(store, table, sound, damaged):
    await load(store, ORIGIN, records_of("example.", "@ SOA ns admin 4 3600 600 86400 300\n@ NS ns\nMail MX 1 relay\n"))
    assert not list(damaged_zones(store.database))

    def write(txn):
        rows = getattr(txn, table)
        key, value = [row for row in rows.items() if sound in row[1]][-1]
        rows.put(key, value.replace(sound, damaged))

    await store.write(write)
    assert [origin for origin, _ in damaged_zones(store.database)] == [ORIGIN]


async def test_another_spelling_is_the_same_content(store):
    headers = []
    for line in "Mail MX 1 Relay", "mail MX 1 Relay", "MAIL MX 1 relay":
        await load(store, ORIGIN, records_of("example.", f"@ SOA ns admin 4 3600 600 86400 300\n@ NS ns\n{line}\n"))
        assert not list(damaged_zones(store.database))
        with store.read() as txn:
            headers.append(txn.header(ORIGIN))
    assert len({header.content_digest for header in headers}) == 1
