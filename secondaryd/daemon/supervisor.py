"""Watches the workers: replaces one that dies, and all of them when their settings change."""

import signal

import trio

from secondaryd import log
from secondaryd.daemon.pool import WorkerPool, WorkerProcess, WorkerSpec
from secondaryd.errors import SecondarydError
from secondaryd.worker.config import READY

PAUSE_AFTER_EARLY_DEATH = 1.0
TIME_TO_START = 20.0


class Supervisor:
    def __init__(self, crew: WorkerPool, nursery: trio.Nursery) -> None:
        self._crew, self._nursery = crew, nursery
        self._posts = [hand.post for hand in crew.hands]
        self._news = trio.Event()
        for hand in crew.hands:
            nursery.start_soon(self._watch, hand)

    def all_ready(self) -> bool:
        manned = [hand.post for hand in self._crew.hands if hand.ready and not hand.retiring]
        return all(post in manned for post in self._posts)

    async def wait_until_ready(self) -> None:
        while not self.all_ready():
            await self._news.wait()

    async def assign(self, posts: list[WorkerSpec]) -> None:
        """The old workers go on answering until the new ones do."""
        if posts == self._posts:
            return
        fresh = [post for post in posts if post not in self._posts]
        self._posts = posts
        for post in fresh:
            self._nursery.start_soon(self._fill, post)
        with trio.move_on_after(TIME_TO_START):
            await self.wait_until_ready()
        for hand in self._crew.hands:
            if hand.post not in posts and not hand.retiring:
                hand.retire()

    async def _fill(self, post: WorkerSpec) -> None:
        while post in self._posts and not any(hand.post == post and not hand.retiring for hand in self._crew.hands):
            try:
                self._nursery.start_soon(self._watch, self._crew.hire(post))
            except SecondarydError as error:
                log.error("worker not started", error=error)
                await trio.sleep(PAUSE_AFTER_EARLY_DEATH)

    async def _watch(self, hand: WorkerProcess) -> None:
        while await _word_from(hand) == READY:
            hand.ready = True
            self._news.set()
            self._news = trio.Event()
        status = self._crew.dismiss(hand)
        if not hand.retiring:
            suspect = "the store may be damaged" if -status in (signal.SIGBUS, signal.SIGSEGV, signal.SIGABRT) else None
            log.error("worker died", pid=hand.process.pid, status=status, hint=suspect)
            await trio.sleep(0 if hand.ready else PAUSE_AFTER_EARLY_DEATH)
            await self._fill(hand.post)


async def _word_from(hand: WorkerProcess) -> bytes:
    await trio.lowlevel.wait_readable(hand.leash)
    try:
        return hand.leash.recv(1)
    except ConnectionError:
        return b""
