"""What all fuzz targets have in common."""

import importlib
import logging
import os
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

import trio
import trio.testing

from secondaryd import log
from tests.fuzz import TARGETS

SEPARATOR = b"\xfe\xfd\xfc\xfb"
_CODE = tuple(os.path.join(folder, "") for folder in (sys.prefix, sys.base_prefix, Path(__file__).parents[2]))
_fences = []


def join(mode, *pieces):
    """An input is a byte that picks what to do, then pieces. Unlike lengths, separators survive insertions."""
    return bytes([mode]) + SEPARATOR.join(pieces)


class Base:
    """`feed` raises if the input shows a fault. It runs in virtual time, and keeps its files in `folder`."""

    def __init__(self, folder, cleanup):
        self.folder, self.cleanup = folder, cleanup
        self.seeds = []

    async def prepare(self):
        """Runs once, and fills `seeds` with sound inputs."""

    async def feed(self, mode, pieces):
        raise NotImplementedError

    def try_input(self, data):
        self.bugs.clear()
        if data:
            with _fenced(self.folder):
                _run(self.feed, data[0], data[1:].split(SEPARATOR))
        if self.bugs:
            raise self.bugs[0]


@contextmanager
def open_target(name, folder):
    """What the product would catch and log as its own bug is raised instead."""
    assert name in TARGETS
    with ExitStack() as cleanup:
        target = importlib.import_module(f"tests.fuzz.targets.{name}").Target(folder.resolve(), cleanup)
        target.bugs = []
        cleanup.enter_context(mock.patch.object(log, "bug", lambda *_, **__: target.bugs.append(sys.exception())))
        logging.disable()
        cleanup.callback(logging.disable, logging.NOTSET)
        _run(target.prepare)
        yield target


def _run(function, *arguments):
    trio.run(function, *arguments, clock=trio.testing.MockClock(autojump_threshold=0))


class Recording(trio.abc.HalfCloseableStream):
    """A peer that sends these chunks, whatever it is told, and then hangs up."""

    def __init__(self, chunks):
        self._chunks, self.sent = [chunk for chunk in reversed(chunks) if chunk], b""

    async def receive_some(self, max_bytes=None):
        await trio.lowlevel.checkpoint()
        chunk = self._chunks.pop() if self._chunks else b""
        if max_bytes and len(chunk) > max_bytes:
            self._chunks.append(chunk[max_bytes:])
        return chunk[:max_bytes]

    async def send_all(self, data):
        self.sent += data

    async def wait_send_all_might_not_block(self):
        await trio.lowlevel.checkpoint()

    send_eof = aclose = wait_send_all_might_not_block


@contextmanager
def _fenced(folder):
    """Inputs name files and addresses. None may lead out of the target's folder, or to the network."""
    if not hasattr(_guard, "installed"):
        _guard.installed = sys.addaudithook(_guard)
    _fences.append(os.path.join(folder, ""))
    try:
        yield
    finally:
        _fences.pop()


def _guard(event, arguments):
    if not _fences:
        return
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg", "socket.getaddrinfo"):
        raise AssertionError(f"a fuzz target used the network: {event}")
    if event in ("open", "os.scandir") and isinstance(arguments[0], str | bytes | os.PathLike):
        path = os.path.join(os.path.abspath(os.fsdecode(arguments[0])), "")
        is_code = event == "open" and (path.startswith(_CODE) or ".py" in os.path.basename(path[:-1]))
        if not is_code and not path.startswith(_fences[-1]):
            raise PermissionError(13, "Permission denied", arguments[0])
