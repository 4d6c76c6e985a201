"""When the store counts as unusable."""

from contextlib import contextmanager

import pytest
import trio

from secondaryd.store.errors import StoreError, StoreFull
from secondaryd.store.lmdb import room
from secondaryd.store.lmdb.database import FILE_NAME
from secondaryd.wire.record import Record
from tests.store.stores import load, open_store, records_of, wire

ORIGIN = wire("example.")
APEX = records_of("example.", "@ SOA ns admin 1 1 1 1 1")


async def test_a_map_that_cannot_grow_fails_one_write_and_ends_no_view(tmp_path, monkeypatch):
    store = open_store(tmp_path, map_size=8 << 20)
    monkeypatch.setattr(room, "can_map", lambda _: False)
    await load(store, ORIGIN, APEX)
    large = [Record(b"\3%03d" % n + ORIGIN, 999, 1, bytes(60000)) for n in range(200)]
    with store.snapshot(ORIGIN) as snapshot:
        with pytest.raises(StoreFull, match="no more address space"):
            await load(store, ORIGIN, [*APEX, *large])
        assert list(snapshot.records()) == APEX
    assert store.fault() is None
    await load(store, ORIGIN, [*APEX, Record(ORIGIN, 999, 1, b"before any sweep")])


async def test_a_store_that_takes_no_write_is_unusable_until_it_does(tmp_path, autojump_clock):
    @contextmanager
    def failing():
        raise StoreError("input/output error")
        yield

    store = open_store(tmp_path)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(store.run)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(store.database, "writing", failing)
            await trio.sleep(61)
            assert store.fault() == "input/output error"
        await trio.sleep(11)
        assert store.fault() is None
        nursery.cancel_scope.cancel()


async def test_a_store_that_was_deleted_is_unusable(tmp_path):
    store = open_store(tmp_path)
    (tmp_path / FILE_NAME).unlink()
    assert "removed or replaced" in store.fault()
