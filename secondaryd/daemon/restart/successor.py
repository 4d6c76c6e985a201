"""The process that takes over from us, as its predecessor sees it."""

import os
import socket
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

import trio
from msgspec import msgpack

from secondaryd.daemon.restart import protocol
from secondaryd.errors import SecondarydError, reason
from secondaryd.runtime.memfd import memory_file

TIME_TO_START = 120.0
_TIME_TO_EXIT = 2.0
_MAX_REPORT, _REPORTED_LINES = 1 << 16, 10

M = TypeVar("M", bound=protocol.Message)


def own_command() -> list[str]:
    """The command that we were started with. A script is run by its name, which may lead to another Python by now."""
    if sys.orig_argv[1:] == sys.argv and os.access(sys.argv[0], os.X_OK):
        return [os.path.join(os.curdir, sys.argv[0]), *sys.argv[1:]]
    return [sys.executable, *sys.orig_argv[1:]]


class Successor:
    """`make_inheritance` is given the descriptors of the link and of our log. Raises SecondarydError."""

    def __init__(self, command: list[str], make_inheritance: Callable[[int, int], protocol.Inheritance]) -> None:
        self._deadline = trio.current_time() + TIME_TO_START
        try:
            with ExitStack() as theirs, ExitStack() as ours:
                self.link, link = socket.socketpair(type=socket.SOCK_SEQPACKET)
                ours.enter_context(self.link)
                self._report = ours.enter_context(open(memory_file("report"), "rb"))
                file = theirs.enter_context(open(memory_file("inheritance"), "w+b"))
                theirs.enter_context(link)
                theirs.callback(os.close, log := os.dup(sys.stderr.fileno()))
                file.write(msgpack.encode(given := make_inheritance(link.fileno(), log)))
                file.seek(0)
                descriptors = [file.fileno(), given.link, given.log, given.lock, given.control, given.stand_in]
                descriptors += [] if given.cache is None else [given.cache]
                descriptors += [record.descriptor for record in given.sockets]
                descriptors += [descriptor for record in given.xdp for descriptor in record.descriptors]
                if given.readers is not None:
                    descriptors.append(given.readers)
                environment = os.environ | {protocol.VARIABLE: str(file.fileno())}
                environment.pop("NOTIFY_SOCKET", None)  # systemd listens only to the process that it started.
                self._process = subprocess.Popen(command, stderr=self._report, pass_fds=descriptors, env=environment)
                ours.pop_all()
        except OSError as error:
            raise SecondarydError(f"cannot run {command[0]}: {reason(error)}") from None
        self.pid = self._process.pid

    async def expect(self, kind: type[M]) -> M:
        """Raises SecondarydError, with the reason that it gave, if it ends or takes too long."""
        with trio.move_on_at(self._deadline):
            await trio.lowlevel.wait_readable(self.link)
            if isinstance(message := protocol.receive(self.link), kind):
                return message
            await trio.to_thread.run_sync(self._wait)
            raise SecondarydError(self._why_it_failed())
        raise SecondarydError(f"it was not ready after {TIME_TO_START:.0f} seconds")

    def proceed(self) -> None:
        protocol.send(self.link, protocol.Proceed())

    def _wait(self) -> None:
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(_TIME_TO_EXIT)

    def _why_it_failed(self) -> str:
        start = max(0, os.fstat(self._report.fileno()).st_size - _MAX_REPORT)
        text = os.pread(self._report.fileno(), _MAX_REPORT, start).decode(errors="replace")
        lines = text.strip().splitlines()
        if "Traceback (most recent call last):" in lines:
            return lines[-1]
        if lines:
            return "\n".join(lines[:_REPORTED_LINES])
        if (status := self._process.returncode) is None:
            return "it broke off without a reason"
        return f"it was killed by signal {-status}" if status < 0 else f"it exited with status {status}"

    def kill(self) -> None:
        """On return it writes no more. Its own children end when it does."""
        self._process.kill()
        self._process.wait()
        self.link.close()
        self._report.close()
