"""A child process that runs one of our functions. Starting one needs no event loop."""

import os
import signal
import socket
import subprocess
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path

from secondaryd.runtime.backoff import backed_off

FIRST_PAUSE = 0.1
LONGEST_PAUSE = 5.0
_TIME_TO_EXIT = 0.2
_LAUNCH = "import sys; sys.path[:] = sys.argv[2:]; from {module} import {function}; {function}()"
_HOME = str(Path(__file__).parents[2])  # Without `site`, an editable install is not on the path.


class Child:
    """It has our path for imports. `link` is our end of its standard input, a socket by which it is fed and replies.

    `entry` is "module:function", and `title` its first argument. With `bare` it starts sooner, without `site`.
    The owner sets `is_sound` once the child has shown that it can work. Raises OSError.
    """

    def __init__(
        self,
        entry: str,
        title: str,
        descriptors: Iterable[int] = (),
        *,
        replaces: "Child | None" = None,
        bare: bool = False,
        stderr: int | None = None,
    ) -> None:
        self.is_sound = False
        self._failures_before: int = replaces._failures() if replaces else 0
        module, _, function = entry.partition(":")
        launch = _LAUNCH.format(module=module, function=function)
        command = [sys.executable, "-S" if bare else "-P", "-c", launch, title, *sys.path, _HOME]
        with ExitStack() as theirs, ExitStack() as ours:
            self.link, their_link = socket.socketpair(type=socket.SOCK_SEQPACKET)
            ours.enter_context(self.link)
            theirs.enter_context(their_link)
            self._lifeline, their_lifeline = os.pipe()  # It reaches its end when the child does.
            ours.callback(os.close, self._lifeline)
            theirs.callback(os.close, their_lifeline)
            self._process = subprocess.Popen(
                command, stdin=their_link.fileno(), stderr=stderr, pass_fds=(*descriptors, their_lifeline)
            )
            self._ours = ours.pop_all()
        self.pid = self._process.pid

    def kill(self) -> None:
        self._process.kill()

    def wait(self) -> int:
        """Block until it ends. Returns its exit status, or the negative number of the signal that killed it."""
        with self._ours:
            return self._process.wait()

    def reap(self) -> int:
        """As `wait`, but a child that does not end in a moment is killed."""
        self.link.close()
        try:
            self._process.wait(_TIME_TO_EXIT)
        except subprocess.TimeoutExpired:
            self.kill()
        return self.wait()

    async def ended(self) -> None:
        import trio

        await trio.lowlevel.wait_readable(self._lifeline)

    def pause_before_replacement(self) -> float:
        """None after a sound child. After each that was not, the pause doubles."""
        return backed_off(self._failures(), FIRST_PAUSE, LONGEST_PAUSE) if self._failures() else 0.0

    def _failures(self) -> int:
        return 0 if self.is_sound else self._failures_before + 1


def has_crashed(status: int) -> bool:
    """Whether an exit status is one that reading a damaged store can bring about."""
    return -status in (signal.SIGABRT, signal.SIGBUS, signal.SIGSEGV)
