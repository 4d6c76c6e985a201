"""Writes the log's lines from a thread, so that a reader or a disk that has stalled stalls nothing else."""

import os
import select
import signal
import threading
import time
from collections.abc import Callable, Iterator

MAX_BACKLOG = 4 << 20  # Bytes
HIGH_WATER = 256 << 10
CATCH_UP = 0.02  # Above HIGH_WATER the caller waits this long, once, since a busy caller can starve the thread.
GATHER = 0.05  # The pause after a write. The lines of a busy process then share their system calls.
STALLED_AFTER = 1.0


class LogWriter:
    """A bounded backlog of whole lines. Those that find no room, or whose write fails, are counted in `dropped`.

    `notice` makes the line that says how many were dropped. It is written as soon as writing works again.
    """

    def __init__(self, descriptor: int, notice: Callable[[int], bytes]) -> None:
        self._descriptor = descriptor
        self._notice = notice
        self._lock = threading.RLock()
        self._has_work = threading.Condition(self._lock)
        self._has_written = threading.Condition(self._lock)
        self._thread: threading.Thread | None = None
        self._lines: list[bytes] = []
        self._accepted = 0  # Bytes since the start
        self._finished = 0  # Of those, the ones that have been written or given up
        self._wanted = 0  # Of those, the ones that somebody has waited for
        self._writing_since: float | None = None
        self._may_catch_up = True
        self._reported = 0
        self.dropped = 0

    @property
    def is_idle(self) -> bool:
        return self._finished == self._accepted

    def add(self, line: bytes) -> None:
        with self._lock:
            backlog = self._accepted - self._finished
            if backlog + len(line) > MAX_BACKLOG:
                self.dropped += 1
                return
            self._lines.append(line)
            self._accepted += len(line)
            if self._thread is None:
                self._start()
            if not backlog:
                self._may_catch_up = True
                self._has_work.notify()
            elif backlog > HIGH_WATER and self._may_catch_up:
                self._may_catch_up = self.flush(CATCH_UP)

    def flush(self, longest: float) -> bool:
        """Wait for the lines that were added so far, unless the log has stalled. Returns whether none is left."""
        deadline = time.monotonic() + longest
        with self._lock:
            wanted = self._wanted = self._accepted
            self._has_work.notify()
            while self._finished < wanted:
                now = time.monotonic()
                left = min(deadline, (self._writing_since or now) + STALLED_AFTER) - now
                if left <= 0:
                    return False
                self._has_written.wait(left)
        return True

    def _start(self) -> None:
        """The thread inherits a mask of all signals, or it would be given those that the process is holding back."""
        thread = threading.Thread(target=self._run, name="log", daemon=True)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())
        try:
            thread.start()
            self._thread = thread
        except RuntimeError:  # The system has no thread to spare. The next line tries again.
            return
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def _run(self) -> None:
        is_failing = False
        while True:
            with self._lock:
                while not self._lines and (is_failing or self._reported == self.dropped):
                    self._has_work.wait()
                lines = self._lines
                self._lines = []
            lost = sum(self._write(piece) for piece in _pieces(lines))
            with self._lock:
                self.dropped += lost
            is_failing = not self._report_dropped()
            with self._lock:
                self._finished += sum(map(len, lines))
                self._has_written.notify_all()
                self._has_work.wait_for(lambda: self._wanted > self._finished, GATHER)

    def _report_dropped(self) -> bool:
        """Returns False if the notice could not be written either."""
        count = self.dropped - self._reported
        if count and self._write(self._notice(count)):
            return False
        self._reported += count
        return True

    def _write(self, data: bytes) -> int:
        """Returns how many of its lines could not be written."""
        self._writing_since = time.monotonic()
        try:
            while data:
                try:
                    data = data[os.write(self._descriptor, data) :]
                except BlockingIOError:  # Whoever shares the descriptor has made it non-blocking.
                    room = select.poll()
                    room.register(self._descriptor, select.POLLOUT)
                    room.poll()
        except OSError:
            return data.count(b"\n")
        finally:
            self._writing_since = None
        return 0


def _pieces(lines: list[bytes]) -> Iterator[bytes]:
    """Whole lines, as many as a pipe takes in one piece. Those of our other processes then cannot cut into one."""
    data = b"".join(lines)
    start = 0
    while start < len(data):
        end = data.rfind(b"\n", start, start + select.PIPE_BUF) + 1 or data.index(b"\n", start) + 1
        yield data[start:end]
        start = end
