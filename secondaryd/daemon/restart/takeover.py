"""The successor's part of a restart, once its event loop runs. The predecessor kills one that takes too long."""

import os
import signal
import socket
from contextlib import suppress
from typing import TYPE_CHECKING

import trio

from secondaryd import __version__
from secondaryd.daemon import host
from secondaryd.daemon.listeners import Listeners
from secondaryd.daemon.pool import WorkerPool, WorkerSpec
from secondaryd.daemon.restart import protocol
from secondaryd.daemon.restart.predecessor import Predecessor
from secondaryd.daemon.supervisor import Supervisor
from secondaryd.errors import SecondarydError

if TYPE_CHECKING:
    from secondaryd.resolver.process import ResolverProcess

TIME_TO_LEAVE = 20.0
_POLL = 0.01


async def await_resolver(resolver: "ResolverProcess") -> None:
    """Raises SecondarydError."""
    while not resolver.failures:
        if (await resolver.status()).responding:
            return
        await trio.sleep(_POLL)
    raise SecondarydError("the resolver did not start; the log may say why")


async def start_workers(pool: WorkerPool, supervisor: Supervisor, specs: list[WorkerSpec]) -> None:
    """Raises SecondarydError as soon as one dies, where a daemon that is alone would try again."""

    async def assign() -> None:
        await supervisor.assign(specs)
        await supervisor.wait_until_ready()
        nursery.cancel_scope.cancel()

    async with trio.open_nursery() as nursery:
        nursery.start_soon(assign)
        seen = set(pool.workers)
        while seen.issubset(pool.workers):
            seen.update(pool.workers)
            await trio.sleep(_POLL)
        nursery.cancel_scope.cancel()
    if not supervisor.all_ready():
        raise SecondarydError("a worker did not start; the log may say why")


async def relieve(predecessor: Predecessor, listeners: Listeners) -> None:
    """On return, the predecessor takes no more queries, and we cannot be called off."""
    protocol.send(predecessor.link, protocol.Answering(list(listeners.by_descriptor)))
    await trio.lowlevel.wait_readable(predecessor.link)
    predecessor.take_charge()
    host.write_pid(predecessor.lock)


async def take_cache(predecessor: Predecessor, resolver: "ResolverProcess | None") -> None:
    if predecessor.cache is not None:
        if resolver and os.fstat(predecessor.cache).st_size:
            await resolver.load_cache(predecessor.cache)
        os.close(predecessor.cache)


def say_started(predecessor: Predecessor) -> None:
    protocol.send(predecessor.link, protocol.NewVersionStarted(__version__))


def has_left(predecessor: Predecessor) -> bool:
    try:
        return not predecessor.link.recv(1, socket.MSG_DONTWAIT)
    except BlockingIOError:
        return False
    except ConnectionError:
        return True


async def dismiss(predecessor: Predecessor) -> None:
    """Have it close its connections now. They are served under a configuration that no reload reaches."""
    with suppress(OSError):
        predecessor.link.shutdown(socket.SHUT_WR)
    with trio.move_on_after(TIME_TO_LEAVE):
        while not has_left(predecessor):
            await trio.sleep(_POLL)


async def follow_stand_in(channel: socket.socket) -> None:
    """Take the signals that it passes on. If it has been killed, that was meant for us."""
    await trio.lowlevel.wait_readable(channel)
    with suppress(ConnectionError):
        while message := channel.recv(1):
            os.kill(os.getpid(), message[0])
            await trio.lowlevel.wait_readable(channel)
    os.kill(os.getpid(), signal.SIGTERM)
