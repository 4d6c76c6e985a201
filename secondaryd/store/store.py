"""The writer's side of the store: group commits, and whose turn it is to write."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any, NoReturn, TypeVar

import trio

from secondaryd import log
from secondaryd.store.committer import Committer
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.errors import Outdated, StoreError, StoreFull, StoreLost
from secondaryd.store.grouping import CROWD_PAUSE, CROWD_PAUSES, Grouping
from secondaryd.store.leases import Leases
from secondaryd.store.lmdb import compaction, room
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.store.lmdb.undo import put_back
from secondaryd.store.upkeep import StoreUpkeep
from secondaryd.store.writer import CommitThread

ROOM_CHECK = 64 << 10
STALL = 10.0  # A disk that takes longer over one step counts as a fault.
TIME_FOR_VIEWS = 2.0  # For ours to end before the file is replaced
VIEWS_CHECK = 0.05

T = TypeVar("T")


class _Group:
    """Jobs that share a commit, each with the function that is told its outcome."""

    def __init__(self) -> None:
        self.jobs: list[Callable[[Txn], Any]] = []
        self.callbacks: list[Callable[[Any], None]] = []
        self.has_committer = False
        self.waiting: list[trio.lowlevel.Task] = []


class Store:
    """`run` must be running for space to be reclaimed, and for `submit` to commit anything."""

    def __init__(self, committer: Committer, max_size: int = 1 << 62) -> None:
        self.committer, self.database, self._max_size = committer, committer.database, max_size
        self.now = committer.clock.now
        self.leases = self.database.leases = self.database.leases or Leases()
        self._group = _Group()
        self.grouping = Grouping()
        self._room_checked: tuple[Txn | None, int] = None, 0
        self._unwritable: StoreError | None = None
        self._writer = CommitThread(committer)
        self._turn = trio.Lock()  # Held for a group's commits, for a loan, and while the file is replaced.
        self._in_flight: _Group | None = None
        self._has_failed = trio.Event()
        self._lost: StoreError | None = None
        self._announced = 0
        self._make_room: Callable[[], None] = lambda: None
        self._submitted = trio.Event()
        self.upkeep = StoreUpkeep(self.database, self)
        self.tidy = self.upkeep.tidy

    def reconfigure(self, max_size: int) -> None:
        self._max_size = max_size

    def submit(self, job: Callable[[Txn], T], done: Callable[[T | Exception], None]) -> None:
        """Run `job` in a transaction soon. `done` gets its result or error as soon as the commit has ended.

        Jobs that come together share a commit. A job may be run more than once, so it must change nothing but
        the transaction. Tasks run while the disk is busy, but none sees the commit before `done` has been called. So
        what `done` mirrors is never out of date.
        """
        self._group.jobs.append(job)
        self._group.callbacks.append(done)
        self._submitted.set()

    async def write(self, job: Callable[[Txn], T], then: Callable[[T], None] | None = None) -> T:
        """As `submit`, but wait for the result. `then` is called with it, if it is no error, in the place of `done`.

        Raises StoreError, or what `job` raised. This is not cancelled, so the caller always learns the result.
        """
        results: list[T | Exception] = []

        def done(result: "T | Exception") -> None:
            results.append(result)
            if then and not isinstance(result, Exception):
                then(result)

        self._group.jobs.append(job)
        self._group.callbacks.append(done)
        await self.flush()
        if isinstance(result := results.pop(), Exception):
            try:
                raise result
            finally:
                del result  # Or the error's traceback would lead back to it, and keep the caller's data alive.
        return result

    async def flush(self) -> None:
        """Return once every job so far has ended. It needs no `run`, and is not cancelled."""
        group = self._group if self._group.jobs else self._in_flight or self._group
        if group.has_committer:  # This is cheaper than a shielded wait for an Event.
            group.waiting.append(trio.lowlevel.current_task())
            await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
        elif group.jobs:
            group.has_committer = True
            await trio.lowlevel.cancel_shielded_checkpoint()  # Other tasks may have a job ready.
            await self._commit_group()

    async def _commit_group(self) -> None:
        group = self._group
        group.has_committer = True
        try:
            self._turn.acquire_nowait()
        except trio.WouldBlock:
            with trio.CancelScope(shield=True):
                await self._turn.acquire()
        try:
            if self.grouping.not_before > trio.current_time():
                with trio.CancelScope(shield=True):
                    await trio.sleep_until(self.grouping.not_before)
            self._group = _Group()
            self._in_flight = group
            began = trio.current_time()
            await self._commit(group.jobs, group.callbacks)
        finally:
            self._in_flight = None
            self._turn.release()
        is_nearly_full = self.database.is_nearly_full
        self.grouping.note_commit(len(group.jobs), began, trio.current_time(), is_nearly_full=is_nearly_full)
        for task in group.waiting:
            trio.lowlevel.reschedule(task)

    async def _commit(self, jobs: list[Callable[[Txn], Any]], callbacks: list[Callable[[Any], None]]) -> None:
        results = await self._results_of(jobs)
        if results is None:  # One bad job must not fail the others, and a smaller commit needs fewer pages.
            half = len(jobs) // 2
            await self._commit(jobs[:half], callbacks[:half])
            await self._commit(jobs[half:], callbacks[half:])
            return
        for done, result in zip(callbacks, results, strict=True):
            try:
                done(result)
            except Exception:
                log.bug("after a commit")

    async def _results_of(self, jobs: list[Callable[[Txn], Any]]) -> list[Any] | None:
        """None if they may fare better apart."""
        try:
            if len(jobs) == 1:
                return [await self._commit_alone(jobs[0])]
            return await self._commit_now(lambda txn: [_run(job, txn) for job in jobs])
        except Exception as error:
            if not isinstance(error, StoreError):
                return [error] if len(jobs) == 1 else None
            if isinstance(error, StoreFull) and len(jobs) > 1:
                return None
            await self._try_writing()
            return [error] * len(jobs) if len(jobs) == 1 or self._unwritable else None

    async def _commit_now(self, job: Callable[[Txn], T]) -> T:
        if self._lost:
            raise self._lost.with_traceback(None)
        try:
            result = await self._writer.commit(job)
        except StoreLost as error:
            self._fail(error)
            raise
        if self._unwritable:
            log.info("store writable again")
            self._unwritable = None
        return result

    def _fail(self, error: StoreLost) -> None:
        self._lost = self._unwritable = error
        self._has_failed.set()

    async def failure(self) -> StoreError:
        """Wait until this process can use the store no more, and has to end. Returns the cause."""
        await self._has_failed.wait()
        assert self._lost
        return self._lost

    async def _commit_alone(self, job: Callable[[Txn], T]) -> T | Exception:
        """If the store is full, removed zones are purged only for a job that adds a zone's data.

        Any other job is tried once more, since it may only lack pages that have been freed but cannot be used yet.
        """
        reserve = 0

        def run(txn: Txn) -> T | Exception:
            nonlocal reserve
            try:
                return _run(job, txn)
            finally:
                reserve = txn.reserve

        try:
            return await self._commit_now(run)
        except StoreFull:
            if reserve:
                self._make_room()
                raise
        await self._commit_now(lambda _: None)  # LMDB reuses what a commit has freed only after one more.
        return await self._commit_now(run)

    async def _try_writing(self) -> None:
        """A job that fails may just be too large. The store is unusable only if even an empty commit fails."""
        if self._lost:
            return
        try:
            await self._commit_now(lambda _: None)
        except StoreError as error:
            if not self._unwritable:
                self.tidy()
            self._unwritable = error

    @asynccontextmanager
    async def lent(self) -> AsyncIterator[None]:
        """Within the block another process is the writer, and our writes wait.

        If the block ends well, the store stays that process's, and our writes fail from then on. If it raises, the
        process must have ended. All that it wrote is then undone, a migration too, and our writes go ahead.
        """
        async with self._turn:
            self._announced = self.database.last_commit()
            before = self.database.pin()
            try:
                yield
            except BaseException:
                self._take_back(before)
                raise
            self._lost = StoreError("the daemon has restarted; try again")

    def _take_back(self, before: Txn) -> None:
        """No task may run meanwhile, since it would see what the other process wrote."""
        try:
            if self.database.last_commit() != self._announced:
                self.database.expect_unseen_visitors()
                self.committer.commit(partial(put_back, before))
            self.database.unpin()
        except StoreLost as error:
            self._fail(error)
        except StoreError as error:
            self._lost = self._unwritable = StoreError(f"a failed restart was not undone ({error}); stop and start")
            log.error("store not usable", error=self._lost)

    def notice_commits(self) -> None:
        """Once the store is another process's, call this often, so that our workers follow its commits."""
        if (last := self.database.last_commit()) != self._announced:
            self._announced = last
            self.committer.announce()

    @property
    def is_unwritable(self) -> bool:
        return self._unwritable is not None

    def fault(self) -> str | None:
        """Why the store is unusable, if it is."""
        if (waited := self._writer.waited()) > STALL:
            return f"a write to {self.database.path} has been waiting for the disk for {waited:.0f} seconds"
        try:
            self.database.check_usable()
        except StoreError as error:
            return str(error)
        return str(self._unwritable) if self._unwritable else None

    async def _commit_submitted(self) -> NoReturn:
        while True:
            await self._submitted.wait()
            await self._await_crowd()
            self._submitted = trio.Event()
            if self._group.jobs and not self._group.has_committer:
                await self._commit_group()

    async def _await_crowd(self) -> None:
        """Whoever waits for a job meanwhile commits the group at once."""
        for _ in range(CROWD_PAUSES):
            if not self.grouping.is_worth_a_pause(len(self._group.jobs)):
                return
            await trio.sleep(CROWD_PAUSE)

    def read(self) -> Txn:
        """A view of the last commit; a context manager."""
        return self.database.read()

    def snapshot(self, origin: bytes) -> Snapshot:
        """The served version; a context manager. Raises NoVersion if there is none."""
        return Snapshot(self.database, origin)

    def check_room(self, txn: Txn, *, is_large: bool = False, growth: int = ROOM_CHECK) -> None:
        """Call it in a write that adds data. Raises StoreFull. Of many small additions, it checks only some."""
        txn.leave_free(room.LARGE_RESERVE if is_large else room.RESERVE)
        checked, grown = self._room_checked
        self._room_checked = (txn, grown + growth) if checked is txn and grown + growth < ROOM_CHECK else (txn, 0)
        if self._room_checked[1]:
            return
        if txn.nodes.size() + txn.journal.size() > self._max_size:
            raise StoreFull(f"the store is at limits.store_size ({self._max_size} bytes)")

    def reserve(self) -> int:
        """A new id to write nodes or journal chunks under. It is not swept until it is released.

        Until they are published they must be listed as garbage, so that a crash or a failure leaves nothing behind.
        """
        ident = self.committer.new_id()
        self.upkeep.in_use.add(id_prefix(ident))
        return ident

    def release(self, ident: int) -> None:
        self.upkeep.in_use.discard(id_prefix(ident))
        self.tidy()

    async def run(self, make_room: Callable[[], None] = lambda: None) -> None:
        """`make_room` is called whenever new data is refused because the store is full."""
        self._make_room = make_room
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._commit_submitted)
            nursery.start_soon(self.upkeep.run)

    async def replace_file(self, copy: compaction.CompactCopy, *, writes_wait: bool) -> bool:
        """Reopening ends our views, so it needs a moment at which there is none."""
        if self._lost or not await self._views_end():
            return False
        async with self._turn:
            commit = self.database.last_commit()
            if writes_wait:
                await self._writer.call(partial(copy.write, commit))
                return await self._switch_to(copy, commit)
        await trio.to_thread.run_sync(copy.write, commit)
        async with self._turn:
            return await self._switch_to(copy, commit)

    async def _switch_to(self, copy: compaction.CompactCopy, commit: int) -> bool:
        if self._lost or commit != self.database.last_commit() or self.database.has_open_views():
            return False
        self.database.check_usable()
        with self.database.being_replaced(), trio.CancelScope(shield=True):
            await self._writer.call(copy.put_in_place)
            await self._views_end()
        self._room_checked = None, 0
        try:
            self.database.reopen()
        except StoreLost as error:
            self._fail(error)
            raise
        return True

    async def _views_end(self) -> bool:
        with trio.move_on_after(TIME_FOR_VIEWS):
            while self.database.has_open_views():
                await trio.sleep(VIEWS_CHECK)
            return True
        return False


def _run(job: Callable[[Txn], T], txn: Txn) -> T | Exception:
    try:
        return job(txn)
    except Outdated as error:
        return error
