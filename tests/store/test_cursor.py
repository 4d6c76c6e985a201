"""The cursor that reads LMDB's pages itself must find what LMDB's own does, and survive any damage."""

import bisect
import random
import struct

import lmdb
import pytest

from secondaryd.store.lmdb import page_reader, room
from secondaryd.store.lmdb.cursor import ROW_HEAD, KeyCursor
from secondaryd.store.lmdb.database import Database

compiled = pytest.mark.skipif(page_reader.pages is None, reason="the build is uncompiled")


@pytest.fixture
def database(tmp_path):
    database = Database(tmp_path, durable=False)
    yield database
    database.close()


def random_key(rng, longest):
    """From a small alphabet, so that keys share long beginnings and many are beginnings of others."""
    return bytes(rng.choices(b"\0\1a\xff", k=rng.randint(1, longest)))


def change(database, rng, rows, count, longest=24):
    with database.writing() as txn:
        for key in rng.sample(sorted(rows), len(rows) // 3):
            txn.nodes.delete(key)
            del rows[key]
        for _ in range(count):
            key = random_key(rng, longest)
            rows[key] = rng.randbytes(rng.choices((0, 9, 300, 2030, 9000), (5, 80, 12, 2, 1))[0])
            txn.nodes.put(key, rows[key])


def check(cursor, rows, rng, longest=24):
    keys, key = sorted(rows), b"a"
    for _ in range(1500):
        near = rng.choice(keys or [key])
        key = rng.choice((near, near[:-1] or near, near[:500] + b"\0", key[:500] + b"a", random_key(rng, longest)))
        key = rng.choices((key, b"\0", b"\xff" * 511), (98, 1, 1))[0]
        after, before = bisect.bisect_left(keys, key), bisect.bisect_right(keys, key)
        move, expected = rng.choice(
            ((cursor.at_or_after, keys[after : after + 1]), (cursor.at_or_before, keys[max(0, before - 1) : before]))
        )
        assert move(key) == b"".join(expected)
        if expected:
            assert cursor.value() == rows[expected[0]]
        if rng.random() < 0.3:
            assert cursor.get(key) == rows.get(key)
    for prefix in b"\0", b"a\1", b"\xff", b"b":
        start, found = prefix, b""
        while start:
            some, start = cursor.rows(start, prefix, rng.choice((1, 500, 1 << 20)))
            found += some
        wanted = [ROW_HEAD.pack(len(key), len(rows[key])) + key + rows[key] for key in keys if key.startswith(prefix)]
        assert found == b"".join(wanted)


@pytest.mark.parametrize(("count", "longest"), [(0, 24), (1, 24), (40, 24), (4000, 24), (1500, 511)])
def test_it_finds_what_a_sorted_list_does_as_the_table_changes(database, count, longest):
    rng, rows = random.Random(count), {}
    for _ in range(3):
        change(database, rng, rows, count, longest)
        with database.read() as txn:
            check(txn.key_cursor("nodes"), rows, rng, longest)
            check(KeyCursor(txn.nodes.cursor()), rows, rng, longest)


@compiled
def test_a_view_stays_as_it_was_while_the_file_outgrows_its_mapping(database):
    rng, rows = random.Random(1), {}
    change(database, rng, rows, 200)
    with database.read() as old:
        cursor, old_rows = old.key_cursor("nodes"), dict(rows)
        for _ in range(3):
            change(database, rng, rows, 3000)
            with database.read() as new:
                newer = new.key_cursor("nodes")
                assert isinstance(newer, page_reader.pages.PageCursor)
                check(newer, rows, rng)
        check(cursor, old_rows, rng)


@pytest.mark.parametrize("trouble", ["a write", "no address space", "a replaced file"])
def test_lmdb_is_asked_when_the_pages_cannot_be_read(database, tmp_path, monkeypatch, trouble):
    rng, rows = random.Random(2), {}
    change(database, rng, rows, 200)
    if trouble == "no address space":
        monkeypatch.setattr(room, "can_map", lambda size: False)
    elif trouble == "a replaced file":
        (tmp_path / "other").write_bytes(bytes(1 << 20))
        (tmp_path / "other").replace(database.path)
    with database.writing() if trouble == "a write" else database.read() as txn:
        cursor = txn.key_cursor("nodes")
        assert type(cursor) is KeyCursor
        check(cursor, rows, rng)


@compiled
def test_damage_is_an_error_and_never_a_crash(database, tmp_path):
    rng, rows, pages = random.Random(3), {}, page_reader.pages
    change(database, rng, rows, 600, 200)
    with database.read() as txn:
        (root,), page_size = struct.unpack("40xQ", txn.raw.get(b"nodes")), txn.raw.stat()["psize"]
    sound, errors = (tmp_path / "zones.mdb").read_bytes(), 0
    for _ in range(150):
        damaged = bytearray(sound[: rng.choice((len(sound), len(sound), rng.randrange(1, len(sound))))])
        for start in range(0, len(damaged) - page_size, page_size):
            for _ in range(rng.randrange(8)):
                damaged[start + rng.randrange(rng.choice((48, page_size)))] = rng.choice(
                    (0, 1, 255, rng.randrange(256))
                )
        (tmp_path / "damaged").write_bytes(damaged)
        with open(tmp_path / "damaged", "rb") as file:
            cursor = pages.PageCursor(pages.Mapping(file.fileno(), 2 * len(sound)), len(damaged), page_size, root)
        for key in rng.sample(sorted(rows), 100):
            try:
                if rng.choice((cursor.at_or_after, cursor.at_or_before))(rng.choice((key, key + b"\0"))):
                    assert len(cursor.value()) < len(damaged)
                    assert len(cursor.rows(key, key[:1], 1000)[0]) < 2 * len(damaged)
            except lmdb.CorruptedError:
                errors += 1
    assert errors > 1000
