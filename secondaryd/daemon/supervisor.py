"""Watches the workers: replaces one that dies or hangs, and all of them when their settings change."""

from typing import NoReturn

import trio

from secondaryd import log
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.pool import WorkerPool, WorkerProcess, WorkerSpec
from secondaryd.errors import SecondarydError
from secondaryd.runtime.child import Child, has_crashed
from secondaryd.worker.config import QUEUES_TAKEN, READY, AnswerSettings

PAUSE_AFTER_FAILED_START = 1.0
HUNG_AFTER = 5  # Looks in a row, a second apart, at which a worker has not moved
TIME_TO_START = 20.0
TIME_TO_RETIRE = 10.0


class Supervisor:
    def __init__(self, pool: WorkerPool, nursery: trio.Nursery) -> None:
        self._pool, self._nursery = pool, nursery
        self._specs = [worker.spec for worker in pool.workers]
        self._changed = trio.Event()
        self._owns_queues = False
        for worker in pool.workers:
            nursery.start_soon(self._watch, worker)

    async def replace_hung_workers(self) -> NoReturn:
        """Looks are counted instead of seconds, so that a pause of the whole machine is held against nobody."""
        seen: dict[WorkerProcess, tuple[int, int]] = {}
        while True:
            await trio.sleep(1)
            before = seen
            seen = {}
            for worker in self._pool.workers:
                ticks = self._pool.ticks_of(worker)
                last_ticks, looks = before.get(worker, (-1, 0))
                looks = looks + 1 if ticks == last_ticks else 0
                seen[worker] = ticks, looks
                if looks == (HUNG_AFTER if worker.child.is_sound else int(TIME_TO_START) * 3):
                    self._replace_hung(worker)

    def _replace_hung(self, worker: WorkerProcess) -> None:
        """One that waits for a disk cannot even die, so its replacement does not wait for that."""
        log.error("worker hung", pid=worker.child.pid)
        worker.restore_queues()
        worker.retiring = True
        worker.child.kill()
        self._nursery.start_soon(self._ensure_running, worker.spec)

    def use_xdp(self, listeners: Listeners) -> None:
        """Call it whenever the listeners have changed, but not while a predecessor's workers have the queues."""
        if listeners.xdp:
            listeners.xdp.report()
            listeners.xdp.listen()
            self._owns_queues = True
            self._offer_queues()

    def _offer_queues(self) -> None:
        """Each queue passes to its next worker once the last has let go. In between, the sockets get its queries."""
        held = {share.queue for worker in self._pool.workers if worker.holds_queues for share in worker.spec.queues}
        for worker in self._pool.answering():
            wanted = {share.queue for share in worker.spec.queues}
            if wanted and worker.spec in self._specs and held.isdisjoint(wanted):
                worker.offer_queues()
                held |= wanted

    def all_ready(self) -> bool:
        running = [worker.spec for worker in self._pool.answering()]
        return all(spec in running for spec in self._specs)

    async def wait_until_ready(self) -> None:
        while not self.all_ready():
            await self._changed.wait()

    async def assign(self, specs: list[WorkerSpec]) -> None:
        """Start the workers that are missing. The old ones go on answering until `retire_others`."""
        fresh = [spec for spec in specs if spec not in self._specs]
        self._specs = specs
        for spec in fresh:
            self._nursery.start_soon(self._ensure_running, spec)
        with trio.move_on_after(TIME_TO_START if fresh else 0):
            await self.wait_until_ready()

    async def retire_others(self, settings: AnswerSettings) -> None:
        """On return, every worker that is not needed has emptied its sockets and follows `settings`, or is dead."""
        for worker in self._pool.workers:
            if worker.retiring or worker.spec not in self._specs:
                worker.retire(settings)
        with trio.move_on_after(TIME_TO_RETIRE):
            while any(worker.unconfirmed for worker in self._pool.workers):
                await self._changed.wait()
        for worker in self._pool.workers:
            if worker.unconfirmed:
                worker.child.kill()

    async def _ensure_running(self, spec: WorkerSpec, replaces: Child | None = None) -> None:
        while spec in self._specs and not any(
            worker.spec == spec and not worker.retiring for worker in self._pool.workers
        ):
            try:
                self._nursery.start_soon(self._watch, self._pool.spawn(spec, replaces))
            except SecondarydError as error:
                log.error("worker not started", error=error)
                await trio.sleep(PAUSE_AFTER_FAILED_START)

    async def _watch(self, worker: WorkerProcess) -> None:
        while message := await _next_message(worker):
            if message == READY:
                worker.child.is_sound = True
            elif message == QUEUES_TAKEN:
                worker.divert_queues()
            else:
                worker.unconfirmed -= 1
                worker.holds_queues = False
            self._announce_change()
        status = self._pool.reap(worker)
        self._announce_change()
        if not worker.retiring:
            suspect = "the store may be damaged" if has_crashed(status) else None
            log.error("worker died", pid=worker.child.pid, status=status, hint=suspect)
            await trio.sleep(worker.child.pause_before_replacement())
            await self._ensure_running(worker.spec, worker.child)

    def _announce_change(self) -> None:
        if self._owns_queues:
            self._offer_queues()
        self._changed.set()
        self._changed = trio.Event()


async def _next_message(worker: WorkerProcess) -> bytes:
    await trio.lowlevel.wait_readable(worker.child.link)
    try:
        return worker.child.link.recv(1)
    except ConnectionError:
        return b""
