"""What all fuzz targets have in common."""

import importlib
import logging
import os
import sys
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from unittest import mock

import trio

from secondaryd import log
from tests.fuzz.loop import Loop

SEPARATOR = b"\xfe\xfd\xfc\xfb"
_CODE = tuple(os.path.join(folder, "") for folder in (sys.prefix, sys.base_prefix, Path(__file__).parents[2]))
_fed = []  # The target that is trying an input, if one is


def join(mode, *pieces):
    """An input is a byte that picks what to do, then pieces. Unlike lengths, separators survive insertions."""
    return bytes([mode]) + SEPARATOR.join(pieces)


class Base:
    """`feed` raises if the input shows a fault. It calls the parser itself, or gives `loop` what has to wait.

    `reads` has patterns for the files that the target is meant to reach. They guide the fuzzer, and their lines are
    counted. An input may open only files in `folders`, and send only to `own_addresses`.
    """

    reads = ""
    mutations = 200  # In the test suite

    def __init__(self, folder, cleanup, loop):
        self.folder = folder
        self.cleanup = cleanup
        self.loop = loop
        self.folders = (os.path.join(folder, ""),)
        self.own_addresses = set()
        self.seeds = []
        self.bugs = []

    async def prepare(self):
        """Runs once, and fills `seeds` with sound inputs."""

    def feed(self, mode, pieces):
        raise NotImplementedError

    def patch(self, owner, name, value):
        """For as long as the target lasts."""
        self.cleanup.enter_context(mock.patch.object(owner, name, value))

    def try_input(self, data):
        if not data:
            return
        self.bugs.clear()
        _fed.append(self)
        try:
            self.feed(data[0], data[1:].split(SEPARATOR))
        finally:
            _fed.pop()
        if self.bugs:
            raise self.bugs[0]


@contextmanager
def open_target(name, folder):
    """What the product would catch and log as its own bug is raised instead."""
    kind = importlib.import_module(f"tests.fuzz.targets.{name}").Target
    if not hasattr(_guard, "is_installed"):
        _guard.is_installed = True
        sys.addaudithook(_guard)
    with ExitStack() as cleanup, closing(Loop()) as loop:
        target = kind(folder.resolve(), cleanup, loop)
        target.patch(log, "bug", lambda *_, **__: target.bugs.append(sys.exception()))
        logging.disable()
        cleanup.callback(logging.disable, logging.NOTSET)
        loop.run(target.prepare)
        yield target


class Recording(trio.abc.HalfCloseableStream):
    """A peer that sends these chunks, whatever it is told, and then hangs up."""

    def __init__(self, chunks):
        self._chunks = [chunk for chunk in reversed(chunks) if chunk]
        self.sent = b""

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


class Answering(Recording):
    """A server that waits for the first request. It then sends the chunks that `script` makes of it, and hangs up."""

    def __init__(self, script):
        super().__init__([])
        self._script = script
        self._is_asked = trio.Event()

    async def send_all(self, data):
        if not self._is_asked.is_set():
            super().__init__(self._script(data[2 : 2 + int.from_bytes(data[:2])]))
            self._is_asked.set()

    async def receive_some(self, max_bytes=None):
        await self._is_asked.wait()
        return await super().receive_some(max_bytes)


def _guard(event, arguments):
    """Inputs name files and addresses. None may lead out of the target's folder, or to the network."""
    if not _fed:
        return
    assert event != "socket.getaddrinfo", "a fuzz target looked up a name"
    if event in ("socket.connect", "socket.sendto", "socket.sendmsg") and arguments[1] is not None:
        assert arguments[1] in _fed[-1].own_addresses, f"a fuzz target used the network: {event}"
    if event in ("open", "os.scandir") and isinstance(arguments[0], str | bytes | os.PathLike):
        path = os.path.join(os.path.abspath(os.fsdecode(arguments[0])), "")
        is_code = event == "open" and (path.startswith(_CODE) or ".py" in os.path.basename(path[:-1]))
        if not is_code and not path.startswith(_fed[-1].folders):
            raise PermissionError(13, "Permission denied", arguments[0])
