"""A durable store: commits that wait for the disk, readers in other processes, and compact copies."""

import subprocess
import sys
import threading
from contextlib import closing, contextmanager

import pytest
import trio

from secondaryd.store import store as store_module
from secondaryd.store import upkeep
from secondaryd.store.clock import Clock
from secondaryd.store.committer import Committer
from secondaryd.store.lmdb import compaction
from secondaryd.store.lmdb.database import FILE_NAME, Database
from secondaryd.store.store import Store

_VISITOR = """
import sys
from secondaryd.store.lmdb.database import Database
view = Database(sys.argv[1], readonly=True).read()
print(flush=True)
sys.stdin.read()
sys.exit([value for _, value in view.table("rows").items()] != [b"0" * 1000] * 200)
"""


def open_durable(folder):
    return Store(Committer(Database(folder), Clock()))


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr(store_module, "TIME_FOR_VIEWS", 0.01)
    monkeypatch.setattr(upkeep, "TIME_FOR_WORKERS", 0.01)
    store = open_durable(tmp_path)
    with closing(store.database):
        yield store


def note(store):
    with store.read() as txn:
        return txn.meta.get(b"note")


async def rewrite(store, digit, rows=200):
    await store.write(lambda txn: [txn.table("rows").put(b"%d" % n, b"%d" % digit * 1000) for n in range(rows)])


async def leave_unused(store):
    await rewrite(store, 1, 8000)
    await store.write(lambda txn: txn.table("rows").clear())


@contextmanager
def visitor(folder):
    with subprocess.Popen([sys.executable, "-c", _VISITOR, folder], stdin=-1, stdout=-1) as process:
        assert process.stdout.readline()
        yield
    assert process.returncode == 0, "its view was overwritten"


async def test_tasks_run_during_a_commit_but_do_not_see_it_before_its_callback(store, monkeypatch):
    is_on_disk = threading.Event()
    may_return = threading.Event()
    writing = store.database.writing
    order = []

    @contextmanager
    def slow():
        with writing() as txn:
            yield txn
        is_on_disk.set()
        may_return.wait(30)

    async def flush():
        await store.flush()
        order.append("flushed")

    async def lend():
        async with store.lent():
            order.append("lent")

    monkeypatch.setattr(store.database, "writing", slow)
    monkeypatch.setattr(store_module, "STALL", 0)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(store.write, lambda txn: txn.meta.put(b"note", b"new"), lambda _: order.append(note(store)))
        await trio.to_thread.run_sync(is_on_disk.wait, 30)
        nursery.start_soon(flush)
        nursery.start_soon(lend)
        await trio.sleep(0.02)
        earlier = store.read()
        assert (note(store), order) == (None, [])
        assert "waiting for the disk" in store.fault()
        may_return.set()
    assert order[0] == b"new"
    assert sorted(order[1:]) == ["flushed", "lent"]
    assert earlier.meta.get(b"note") is None


async def test_a_job_that_fails_on_the_loop_is_undone_and_spares_the_others(store):
    results = []
    store.submit(lambda txn: (txn.meta.put(b"note", b"bad"), 1 / 0), results.append)
    await rewrite(store, 1)
    assert isinstance(results[0], ZeroDivisionError)
    assert note(store) is None
    assert not store.database.has_open_views()


@pytest.mark.parametrize("writer_changes", [False, True])
async def test_a_reader_in_another_process_keeps_its_view(store, tmp_path, writer_changes):
    await rewrite(store, 0)
    with visitor(tmp_path):
        for digit in range(1, 5):
            await rewrite(store, digit)
        if writer_changes:
            store.database.close()
            store = open_durable(tmp_path)
        for digit in range(5, 10):
            await rewrite(store, digit)
    await rewrite(store, 0)
    assert not store.database.has_open_views()
    store.database.close()


@pytest.mark.parametrize("commits", [1, 2])
async def test_the_file_shrinks_and_keeps_its_rows(store, tmp_path, commits):
    await leave_unused(store)
    for _ in range(commits):
        await rewrite(store, 0)
    with visitor(tmp_path):
        await store.upkeep.compact()
        await rewrite(store, 1, 10)
    assert not list(tmp_path.glob("*.new"))
    assert (tmp_path / FILE_NAME).stat().st_size < 1 << 20
    assert store.fault() is None
    store.database.close()
    with closing(Database(tmp_path)) as database, database.read() as txn:
        database.read_all()
        assert sorted(value[:1] for _, value in txn.table("rows").items()) == [b"0"] * 190 + [b"1"] * 10


async def test_an_open_view_puts_off_the_copy(store):
    await leave_unused(store)
    size = store.database.size()
    with store.read() as txn:
        await store.upkeep.compact()
        assert txn.number(b"format")
    assert store.database.size() == size


async def test_a_large_copy_gives_way_to_a_write(store, tmp_path, monkeypatch):
    write = compaction.CompactCopy.write

    def overtaken(copy, commit):
        write(copy, commit)
        trio.from_thread.run(store.write, lambda txn: txn.meta.put(b"note", b"kept"))

    monkeypatch.setattr(upkeep, "BRIEF_COPY", 0)
    monkeypatch.setattr(compaction.CompactCopy, "write", overtaken)
    await leave_unused(store)
    await store.upkeep.compact()
    assert note(store) == b"kept"
    assert not list(tmp_path.glob("*.new"))
