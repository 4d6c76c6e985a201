"""The writer's side of the store: group commits, its clock, and the removal of what is no longer used."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NoReturn, TypeVar

import outcome
import trio

from secondaryd import log
from secondaryd.pace import Pace
from secondaryd.store.committer import Committer
from secondaryd.store.database import Txn
from secondaryd.store.errors import StoreError
from secondaryd.store.keys import id_prefix
from secondaryd.store.snapshot import Snapshot

HEARTBEAT = 60.0
SWEEP_ROWS = 4000
SWEEP_DELAY = 0.05
LONGEST_GATHERING = 0.025

T = TypeVar("T")


class _Group:
    """Jobs that share a commit. The first to come makes it."""

    def __init__(self) -> None:
        self.jobs: list[Callable[[Txn], Any]] = []
        self.outcomes: list[outcome.Maybe[Any]] = []
        self.followers: list[trio.lowlevel.Task] = []


class Store:
    """`run` must be running for space to be reclaimed."""

    def __init__(self, committer: Committer, max_size: int = 1 << 62) -> None:
        self.committer, self.database, self.max_size = committer, committer.database, max_size
        self.now = committer.clock.now
        self._group, self._gather_until = _Group(), 0.0
        self._in_use: set[bytes] = set()
        self._untidy = trio.Event()

    def reconfigure(self, max_size: int) -> None:
        self.max_size = max_size

    async def write(self, job: Callable[[Txn], T]) -> T:
        """Run `job` in a transaction and return once that is on disk. Raises StoreError, or what `job` raised.

        Jobs that come together share a commit. A job may be run more than once, so it must change nothing but
        the transaction. Once called this is not cancelled, so the caller always learns the result.
        """
        group, index = self._group, len(self._group.jobs)
        group.jobs.append(job)
        if index:  # Cheaper than a shielded wait for an Event.
            group.followers.append(trio.lowlevel.current_task())
            await trio.lowlevel.wait_task_rescheduled(lambda _: trio.lowlevel.Abort.FAILED)
        else:
            with trio.CancelScope(shield=True):
                await self._lead(group)
        result: T = group.outcomes[index].unwrap()
        return result

    async def _lead(self, group: _Group) -> None:
        """The loop stands still during a commit. So while jobs come in crowds, wait a little for a larger one."""
        await trio.sleep_until(self._gather_until)
        self._group, began = _Group(), trio.current_time()
        group.outcomes += self._commit(group.jobs)
        for task in group.followers:
            trio.lowlevel.reschedule(task)
        now = trio.current_time()
        self._gather_until = now + (min(8 * (now - began), LONGEST_GATHERING) if len(group.jobs) > 2 else 0)

    def _commit(self, jobs: list[Callable[[Txn], Any]]) -> Iterable[outcome.Maybe[Any]]:
        try:
            return map(outcome.Value, self.committer.commit(lambda txn: [job(txn) for job in jobs]))
        except Exception as error:
            if len(jobs) == 1:
                return [outcome.Error(error)]
        return [result for job in jobs for result in self._commit([job])]  # One bad job must not fail the others.

    def read(self) -> Txn:
        """A view of the last commit; a context manager."""
        return self.database.read()

    def snapshot(self, origin: bytes) -> Snapshot:
        """The served version; a context manager. Raises LookupError if there is none."""
        return Snapshot(self.database, origin)

    def check_room(self, txn: Txn) -> None:
        if txn.nodes.size() + txn.journal.size() > self.max_size:
            raise StoreError(f"the store is at limits.store_size ({self.max_size} bytes)")

    def reserve(self) -> int:
        """A new id to write nodes or journal chunks under. It is not swept until it is released.

        Until they are published they must be listed as garbage, so that a crash or a failure leaves nothing behind.
        """
        ident = self.committer.new_id()
        self._in_use.add(id_prefix(ident))
        return ident

    def release(self, ident: int) -> None:
        self._in_use.remove(id_prefix(ident))
        self.tidy()

    def tidy(self) -> None:
        """Say that there may be new garbage."""
        self._untidy.set()

    async def run(self) -> NoReturn:
        """Sweep garbage. While idle, store the clock now and then, so that a crash forgets little uptime."""
        while True:
            self._untidy = trio.Event()
            try:
                await self.sweep()
                with trio.move_on_after(HEARTBEAT):
                    await self._untidy.wait()
                if not self._untidy.is_set():
                    self.database.forget_dead_readers()
                    await self.write(lambda _: None)
            except StoreError as error:
                log.error("cannot tidy the store", error=error)
                await trio.sleep(5)
            await trio.sleep(SWEEP_DELAY)

    async def sweep(self) -> None:
        pace = Pace()
        while self._has_garbage():
            await self.write(self._sweep_some)
            await pace.rest()

    def _garbage(self, txn: Txn) -> Iterator[bytes]:
        return (prefix for prefix, _ in txn.garbage.items() if prefix not in self._in_use)

    def _has_garbage(self) -> bool:
        with self.read() as txn:
            return any(self._garbage(txn))

    def _sweep_some(self, txn: Txn) -> None:
        room = SWEEP_ROWS
        while room > 0 and (prefix := next(self._garbage(txn), None)):
            room -= txn.nodes.clear(prefix, room)
            room -= txn.journal.clear(prefix, room)
            if room > 0:
                txn.garbage.delete(prefix)
                room -= 4
