"""Takes bytes from sockets whose tasks are too busy to, so that the senders do not hang up.

By default Knot DNS gives up on a secondary that takes nothing for half a second. A thread does the reading, since the
whole event loop may be held up. It reads no faster than will keep a sender going, so its memory lasts for seconds.
"""

import select
import signal
import socket
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress

INTERVAL = 0.05
# In each interval. A blocked sender wakes only once much of its buffer is free, and Linux lets that grow to 4 MiB.
STRIDE = 512 << 10
MAX_BYTES = 64 << 20
MAX_BYTES_IN_ALL = 128 << 20


class Inbox:
    """The receiving side of a non-blocking socket. Close it before the socket.

    `on_read_ahead` is called in the thread, when bytes have come that the socket no longer shows as readable.
    """

    def __init__(self, sock: socket.socket, on_read_ahead: Callable[[], None]) -> None:
        self.descriptor = sock.fileno()
        self.size = 0
        self._socket = sock
        self._on_read_ahead: Callable[[], None] | None = on_read_ahead  # None once it is closed
        self._lock = threading.Lock()
        self._chunks: deque[memoryview] = deque()
        self._error: OSError | None = None
        self._taken = 0  # From the socket, in this interval

    def receive(self, max_bytes: int) -> bytes:
        """As the socket's `recv`."""
        with self._lock:
            if self._chunks:
                chunk = self._chunks.popleft()
                if len(chunk) > max_bytes:
                    self._chunks.appendleft(chunk[max_bytes:])
                data = bytes(chunk[:max_bytes])
                self.size -= len(data)
                return data
            if self._error:
                raise self._error
            data = self._socket.recv(max_bytes)
            self._taken += len(data)
            return data

    def top_up(self, room: int) -> None:
        """End an interval: read what the task has left of its STRIDE, but no more than `room` bytes."""
        with self._lock:
            wanted = min(STRIDE - self._taken, MAX_BYTES - self.size, room)
            self._taken = 0
            if self._on_read_ahead is None:
                return
            size_before = self.size
            try:
                while wanted > 0 and (data := self._socket.recv(wanted)):
                    self._chunks.append(memoryview(data))
                    self.size += len(data)
                    wanted -= len(data)
            except BlockingIOError:
                pass
            except OSError as error:  # The socket reports it only once.
                self._error = error
            if self.size > size_before:
                self._on_read_ahead()

    def close(self) -> None:
        _READER.discard(self)
        with self._lock:
            self._on_read_ahead = None
            self._chunks.clear()
            self.size = 0

    def keep_reading(self) -> None:
        """From now until it is closed."""
        _READER.add(self)


class _Reader:
    """The one thread, which runs while there are inboxes to read for."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._inboxes: set[Inbox] = set()
        self._is_running = False

    def add(self, inbox: Inbox) -> None:
        with self._lock:
            self._inboxes.add(inbox)
            if not self._is_running:
                with suppress(RuntimeError):  # If the system grants no thread, the tasks still read for themselves.
                    threading.Thread(target=self._run, name="read-ahead", daemon=True).start()
                    self._is_running = True

    def discard(self, inbox: Inbox) -> None:
        with self._lock:
            self._inboxes.discard(inbox)

    def _run(self) -> None:
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals())  # The main thread may want them held.
        while True:
            select.select([], [], [], INTERVAL)  # Under libfaketime, time.sleep fails.
            with self._lock:
                inboxes = list(self._inboxes)
                if not inboxes:
                    self._is_running = False
                    return
            top_up_all(inboxes)


def top_up_all(inboxes: list[Inbox]) -> None:
    """One poll finds those worth reading, because each system call may cost the thread a wait for the GIL."""
    poller = select.poll()
    for inbox in inboxes:
        poller.register(inbox.descriptor, select.POLLIN)
    readable = {descriptor for descriptor, _ in poller.poll(0)}
    for inbox in inboxes:
        if inbox.descriptor in readable:
            inbox.top_up(MAX_BYTES_IN_ALL - sum(each.size for each in inboxes))


_READER = _Reader()
