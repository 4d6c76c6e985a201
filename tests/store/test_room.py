"""A store that has no room left must still delete, purge, renew and hold."""

import os
import random
from contextlib import closing, suppress
from functools import partial

import pytest
import trio

from secondaryd.store import zone_list
from secondaryd.store.draft import Draft
from secondaryd.store.errors import StoreFull
from secondaryd.store.header import FOREVER
from secondaryd.store.lmdb import readers, room
from secondaryd.store.lmdb.database import LOCK_NAME
from secondaryd.store.tables import HOLDS, Hold
from secondaryd.wire.record import Record
from secondaryd.worker.main import TICK
from tests.soak.machine import fill, small_disk
from tests.store.stores import ROOMY, load, open_store, purge_kept, records_of, wire

KEPT, SERVED = wire("kept."), wire("served.")


class Disk:
    """Another program takes every byte that is free."""

    map_size = 1 << 30

    def __init__(self, folder):
        self.folder = folder

    def run_out(self):
        fill(self.folder / f"filler{len(os.listdir(self.folder))}")


class Map:
    """The address space allows no larger map."""

    map_size = 24 << 20

    def __init__(self, folder, monkeypatch):
        self.folder, self.run_out = folder, partial(monkeypatch.setattr, room, "can_map", lambda _: False)


@pytest.fixture
def disk(tmp_path):
    with small_disk(tmp_path / "disk", 32) as (_, folder):
        yield Disk(folder)


@pytest.fixture(params=["disk", "map"])
def place(request, tmp_path, monkeypatch):
    return request.getfixturevalue("disk") if request.param == "disk" else Map(tmp_path, monkeypatch)


def soa(origin, serial=1):
    return records_of(".", f"@ SOA ns admin {serial} 1 1 1 1")[0]._replace(owner=origin)


def zone(origin, count, size):
    return [soa(origin), *(Record(b"\6%06d" % n + origin, 999, 1, bytes(size)) for n in range(count))]


async def add_until_refused(store, prefix):
    """Ever smaller zones, so that not one more would fit."""
    number = 0
    for count, size in (8, 50000), (20, 1000), (1, 1000):
        with suppress(StoreFull):
            while True:
                origin = wire(f"{prefix}{(number := number + 1)}.")
                await load(store, origin, zone(origin, count, size))


async def change_until_refused(store, origin):
    """Each version is as large as the last, so that only the journal grows."""
    with suppress(StoreFull):
        for serial in range(2, 10_000):
            with store.read() as txn:
                base = txn.header(origin)
            with Draft(store, origin, base, ROOMY) as draft:
                old, new = (Record(origin, 998, 1, n.to_bytes(4) * 2000) for n in (serial - 1, serial))
                await draft.edit([(False, old), (True, new)])
                await draft.seal(soa(origin, serial), incremental=True)
                await draft.compare(for_caches=False)
                await store.write(partial(draft.publish, deadline=FOREVER))
        pytest.fail("the store never filled")


def renew(origin, deadline, txn):
    txn.zones.put(origin, txn.header(origin).replace(deadline=deadline).to_bytes())


async def renew_and_hold(store):
    for deadline in range(100):
        await store.write(partial(renew, SERVED, deadline))
    await store.write(lambda txn: HOLDS.put(txn, SERVED, Hold("hold", 0)))
    with store.read() as txn:
        assert (txn.header(SERVED).deadline, HOLDS.get(txn, SERVED).cause) == (99, "hold")


@pytest.mark.parametrize(("count", "size"), [(200, 60000), (8000, 1000)])
@pytest.mark.parametrize("then", ["nothing", "zones", "changes", "restart"])
async def test_a_full_store_renews_holds_and_purges(autojump_clock, place, count, size, then):
    store = open_store(place.folder, place.map_size)
    await load(store, SERVED, [soa(SERVED), Record(SERVED, 998, 1, (1).to_bytes(4) * 2000)])
    await load(store, KEPT, zone(KEPT, count, size))
    place.run_out()
    if then == "zones":
        await add_until_refused(store, "z")
    elif then == "changes":
        await change_until_refused(store, SERVED)
    elif then == "restart":
        store.database.close()
        store = open_store(place.folder, place.map_size)
    with closing(store.database):
        await store.write(lambda txn: zone_list.remove(txn, [KEPT], 0))
        await store.write(partial(purge_kept, origin=KEPT))
        await store.upkeep.sweep()
        await renew_and_hold(store)
        await load(store, wire("new."), zone(wire("new."), count // 4, size))
        assert store.fault() is None


async def test_a_full_store_can_remove_all_of_many_zones_at_once(autojump_clock, place):
    origins, store = [wire(f"zone{number}.") for number in range(15_000)], open_store(place.folder, place.map_size)
    with closing(store.database):
        await load(store, SERVED, zone(SERVED, 0, 0))
        await store.write(lambda txn: [txn.zones.put(origin, txn.zones.get(SERVED)) for origin in origins])
        place.run_out()
        await add_until_refused(store, "z")
        await store.write(lambda txn: zone_list.remove(txn, origins, 0))
        await renew_and_hold(store)


@pytest.mark.parametrize("seed", range(3))
async def test_a_store_recovers_once_the_reader_that_used_up_its_reserve_has_gone(autojump_clock, place, seed):
    """An open view keeps freed pages from being used again, so then even renewals run out of room."""
    rng, store, refused = random.Random(seed), open_store(place.folder, place.map_size), []
    with closing(store.database):
        await load(store, SERVED, zone(SERVED, 0, 0))
        await load(store, KEPT, zone(KEPT, *rng.choice([(150, 60000), (3000, 3000), (10000, 300)])))
        await store.write(lambda txn: zone_list.remove(txn, [KEPT], 0))
        place.run_out()
        await add_until_refused(store, "z")
        async with trio.open_nursery() as nursery:
            await store.upkeep.sweep()
            nursery.start_soon(store.run, lambda: refused.append(True))
            with store.read(), pytest.raises(StoreFull):
                for _ in range(10_000):
                    await store.write(partial(renew, SERVED, rng.random()))
            nursery.cancel_scope.cancel()
        assert not refused, "a removed zone would have been purged for nothing"
        await store.write(partial(purge_kept, origin=KEPT))
        await store.upkeep.sweep()
        await renew_and_hold(store)
        assert store.fault() is None


async def test_renewals_in_a_full_store_do_not_outrun_an_idle_worker(autojump_clock, place):
    async def idle_worker():
        while True:
            with store.read():
                await trio.sleep(TICK)

    store = open_store(place.folder, place.map_size)
    with closing(store.database):
        await load(store, SERVED, zone(SERVED, 0, 0))
        place.run_out()
        await add_until_refused(store, "z")
        async with trio.open_nursery() as nursery:
            nursery.start_soon(idle_worker)
            for _ in range(5):
                await renew_and_hold(store)
            nursery.cancel_scope.cancel()


async def test_a_table_of_readers_that_must_be_on_the_disk_has_its_blocks_before_that_fills(disk, monkeypatch):
    monkeypatch.setattr(readers, "is_disk_table_in_use", lambda _: True)
    with closing(open_store(disk.folder).database):
        table = (disk.folder / LOCK_NAME).stat()
        assert table.st_blocks * 512 >= table.st_size
