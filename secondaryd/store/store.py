"""The writer's side of the store: group commits, its clock, and the removal of what is no longer used."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NoReturn, TypeVar

import trio

from secondaryd import log
from secondaryd.runtime.pace import Pace
from secondaryd.store.committer import Committer
from secondaryd.store.data.keys import id_prefix
from secondaryd.store.data.snapshot import Snapshot
from secondaryd.store.errors import Outdated, StoreError, StoreFull
from secondaryd.store.lmdb import room
from secondaryd.store.lmdb.database import Txn
from secondaryd.store.lmdb.undo import put_back

HEARTBEAT = 60.0
AFTER_ERROR = 5.0
QUIET = 1.0  # After this long with no new garbage, freed memory is released.
SWEEP_ROWS = 4000
SWEEP_DELAY = 0.05
LONGEST_GATHERING = 0.025
CROWD, CROWD_GATHERING = 64, 0.1  # So many jobs share a commit only in a cold start, or when all zones change.
FULL_GATHERING = 0.1  # An idle worker holds freed pages for half a second, and a full store has few others.
ROOM_CHECK = 64 << 10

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
        self._group, self._gather_until = _Group(), 0.0
        self._room_checked: tuple[Txn | None, int] = None, 0
        self._in_use: set[bytes] = set()
        self._unwritable: StoreError | None = None
        self._on_loan: trio.Event | None = None
        self._lost: StoreError | None = None
        self._announced = 0
        self._make_room: Callable[[], None] = lambda: None
        self._untidy, self._submitted = trio.Event(), trio.Event()

    def reconfigure(self, max_size: int) -> None:
        self._max_size = max_size

    def submit(self, job: Callable[[Txn], T], done: Callable[[T | Exception], None]) -> None:
        """Run `job` in a transaction soon. `done` gets its result or error as soon as the commit has ended.

        Jobs that come together share a commit. A job may be run more than once, so it must change nothing but
        the transaction. No task runs between the commit and `done`, so what `done` mirrors is never out of date.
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
        group = self._group
        if group.has_committer:  # This is cheaper than a shielded wait for an Event.
            group.waiting.append(trio.lowlevel.current_task())
            await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
        elif group.jobs:
            await self._commit_group()

    async def _commit_group(self) -> None:
        """The loop stands still during a commit. So while jobs come in crowds, wait a little for a larger one."""
        group = self._group
        group.has_committer = True
        with trio.CancelScope(shield=True):
            await trio.sleep_until(self._gather_until)
            while self._on_loan is not None:
                await self._on_loan.wait()
        self._group, began = _Group(), trio.current_time()
        results = [self._lost] * len(group.jobs) if self._lost else self._commit(group.jobs)
        if not self._lost and (self._unwritable or any(isinstance(result, StoreError) for result in results)):
            self._try_writing()
        now = trio.current_time()
        longest = CROWD_GATHERING if len(group.jobs) >= CROWD else LONGEST_GATHERING if len(group.jobs) > 2 else 0
        self._gather_until = now + (FULL_GATHERING if self.database.is_nearly_full else min(8 * (now - began), longest))
        for done, result in zip(group.callbacks, results, strict=True):
            try:
                done(result)
            except Exception:
                log.bug("after a commit")
        for task in group.waiting:
            trio.lowlevel.reschedule(task)

    def _commit(self, jobs: list[Callable[[Txn], Any]]) -> list[Any]:
        if len(jobs) == 1:
            try:
                return [self._commit_alone(jobs[0])]
            except Exception as error:
                return [error]
        with suppress(Exception):
            return self.committer.commit(lambda txn: [_run(job, txn) for job in jobs])
        half = len(jobs) // 2  # One bad job must not fail the others, and a smaller commit needs fewer pages.
        return self._commit(jobs[:half]) + self._commit(jobs[half:])

    def _commit_alone(self, job: Callable[[Txn], T]) -> T | Exception:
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
            return self.committer.commit(run)
        except StoreFull:
            if reserve:
                self._make_room()
                raise
        self.committer.commit(lambda _: None)  # LMDB reuses what a commit has freed only after one more.
        return self.committer.commit(run)

    def _try_writing(self) -> None:
        """A job that fails may just be too large. The store is unusable only if even an empty commit fails."""
        try:
            self.committer.commit(lambda _: None)
            self._unwritable = None
        except StoreError as error:
            if not self._unwritable:
                self.tidy()
            self._unwritable = error

    @contextmanager
    def lent(self) -> Iterator[None]:
        """Within the block another process is the writer, and our writes wait.

        If the block ends well, the store stays that process's, and our writes fail from then on. If it raises, the
        process must have ended. All that it wrote is then undone, a migration too, and our writes go ahead.
        """
        self._announced, before = self.database.last_commit(), self.database.pin()
        self._on_loan = returned = trio.Event()
        try:
            yield
        except BaseException:
            self._take_back(before)
            raise
        else:
            self._lost = StoreError("the daemon has restarted; try again")
        finally:
            self._on_loan = None
            returned.set()

    def _take_back(self, before: Txn) -> None:
        try:
            if self.database.last_commit() != self._announced:
                self.committer.commit(partial(put_back, before))
            self.database.unpin()
        except StoreError as error:
            self._lost = self._unwritable = StoreError(f"a failed restart was not undone ({error}); stop and start")
            log.error("store not usable", error=self._lost)

    def notice_commits(self) -> None:
        """Once the store is another process's, call this often, so that our workers follow its commits."""
        if (last := self.database.last_commit()) != self._announced:
            self._announced = last
            self.committer.announce()

    def fault(self) -> str | None:
        """Why the store is unusable, if it is."""
        try:
            self.database.check_usable()
        except StoreError as error:
            return str(error)
        return str(self._unwritable) if self._unwritable else None

    async def _commit_submitted(self) -> NoReturn:
        while True:
            await self._submitted.wait()
            self._submitted = trio.Event()
            if self._group.jobs and not self._group.has_committer:
                await self._commit_group()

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
        self._in_use.add(id_prefix(ident))
        return ident

    def release(self, ident: int) -> None:
        self._in_use.discard(id_prefix(ident))
        self.tidy()

    def tidy(self) -> None:
        """Say that there may be new garbage."""
        self._untidy.set()

    async def run(self, make_room: Callable[[], None] = lambda: None) -> None:
        """`make_room` is called whenever new data is refused because the store is full."""
        self._make_room = make_room
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._commit_submitted)
            nursery.start_soon(self._keep_tidy)

    async def _keep_tidy(self) -> NoReturn:
        """Sweep garbage. While idle, release memory, and store the clock so that a crash forgets little uptime."""
        while True:
            self._untidy = trio.Event()
            try:
                await self.sweep()
                with trio.move_on_after(AFTER_ERROR if self._unwritable else HEARTBEAT):
                    with trio.move_on_after(QUIET) as quiet:
                        await self._untidy.wait()
                    if quiet.cancelled_caught:
                        room.release_heap()
                    await self._untidy.wait()
                if not self._untidy.is_set():
                    await self.write(lambda _: None)
            except StoreError as error:
                log.error("cannot tidy the store", error=error)
                await trio.sleep(AFTER_ERROR)
            await trio.sleep(SWEEP_DELAY)

    async def sweep(self) -> None:
        """In a full store it deletes less at a time, since a commit needs room to list the pages that it frees."""
        pace, rows = Pace(), SWEEP_ROWS
        while self._has_garbage():
            try:
                await self.write(partial(self._sweep_some, rows))
                rows = min(2 * rows, SWEEP_ROWS)
            except StoreFull:
                if rows == 1:
                    raise
                rows = max(1, rows // 8)
            await pace.rest()

    def _garbage(self, txn: Txn) -> Iterator[bytes]:
        return (prefix for prefix, _ in txn.garbage.items() if prefix not in self._in_use)

    def _has_garbage(self) -> bool:
        with self.read() as txn:
            return any(self._garbage(txn))

    def _sweep_some(self, left: int, txn: Txn) -> None:
        while left > 0 and (prefix := next(self._garbage(txn), None)):
            left -= txn.nodes.clear(prefix, left)
            left -= txn.journal.clear(prefix, left)
            if left > 0:
                txn.garbage.delete(prefix)
                left -= 4


def _run(job: Callable[[Txn], T], txn: Txn) -> T | Exception:
    try:
        return job(txn)
    except Outdated as error:
        return error
