"""The AF_XDP socket of one of an interface's queues, and the memory that holds its frames.

Only a privileged process can make one. So main makes it at the start and keeps it, and it passes from one worker to
the next. All its state is in its rings, where the next worker finds it even if the last one was killed.
"""

import ctypes
import errno
import mmap
import os
import socket
import struct
import time
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple

from secondaryd.net.batch import Batch
from secondaryd.net.sockets import UDP_BUFFER
from secondaryd.runtime.memfd import memory_file
from secondaryd.xdp.errors import NotPrivileged, XdpUnavailable

FRAME_SIZE = 2048
INCOMING_FRAMES = 2048
OUTGOING_FRAMES = 512
MEMORY_SIZE = FRAME_SIZE * (INCOMING_FRAMES + OUTGOING_FRAMES)
OLD_KERNEL = "it takes Linux 6.4 or later"

_AF_XDP = 44
_SOL_XDP = 283
_MMAP_OFFSETS = 1
_REGISTER_MEMORY = 4
_STATISTICS = 7
_SEND_BUDGET = 9
_SO_SNDBUFFORCE = 32
_COPY = 2
_USE_NEED_WAKEUP = 8
_TIME_TO_RELEASE = 2.0  # The kernel frees a queue some time after its last socket is closed.


class _RingKind(NamedTuple):
    """`option` sets its size, and `offset` maps it."""

    option: int
    offset: int
    entries: int
    entry_size: int


_KINDS = (
    _RingKind(2, 0, INCOMING_FRAMES, 16),
    _RingKind(3, 0x80000000, OUTGOING_FRAMES, 16),
    _RingKind(5, 0x100000000, INCOMING_FRAMES, 8),
    _RingKind(6, 0x180000000, OUTGOING_FRAMES, 8),
)


class XdpRing(NamedTuple):
    """The bytes of a ring's two counts, and of its entries."""

    producer: memoryview
    consumer: memoryview
    entries: memoryview


class XdpRings(NamedTuple):
    """The kernel takes empty frames from `fill`, and gives them back in `rx`. `tx` and `completion` mirror that."""

    rx: XdpRing
    tx: XdpRing
    fill: XdpRing
    completion: XdpRing


class XdpQueue(NamedTuple):
    """`fd`, the socket, and `memory` are descriptors."""

    number: int
    fd: int
    memory: int

    def dropped(self) -> int:
        """How many frames the kernel has found no room for."""
        with self.borrowed() as sock:
            without_frame, without_entry = struct.unpack("=Q16xQ16x", sock.getsockopt(_SOL_XDP, _STATISTICS, 48))
        return int(without_frame + without_entry)

    def is_bound(self) -> bool:
        """It never is again once its interface has left the network namespace. Asking takes no frame."""
        with self.borrowed() as sock:
            try:
                sock.recv(1, socket.MSG_DONTWAIT)
            except OSError as error:
                return error.errno != errno.ENXIO
        return True

    def borrowed(self) -> socket.socket:
        return socket.socket(_AF_XDP, socket.SOCK_RAW, 0, os.dup(self.fd))

    def close(self) -> None:
        os.close(self.fd)
        os.close(self.memory)


def new_socket() -> socket.socket:
    return socket.socket(_AF_XDP, socket.SOCK_RAW)


def lock_frames(sock: socket.socket) -> None:
    """Lock as much memory as a queue does, until the socket is closed. Raises OSError or XdpUnavailable."""
    with open(memory_file("secondaryd-frames"), "rb") as memory:
        _register(sock, memory.fileno())


def open_queue(interface: int, number: int, *, zero_copy: bool) -> XdpQueue:
    """Raises OSError or XdpUnavailable."""
    with new_socket() as sock, ExitStack() as undo:
        undo.callback(os.close, memory := memory_file("secondaryd-frames"))
        _register(sock, memory)
        for kind in _KINDS:
            sock.setsockopt(_SOL_XDP, kind.option, kind.entries)
        _offer_frames(_map_rings(sock).fill)
        for level, option, value in (socket.SOL_SOCKET, _SO_SNDBUFFORCE, UDP_BUFFER), (_SOL_XDP, _SEND_BUDGET, 64):
            with suppress(OSError):  # These only save system calls.
                sock.setsockopt(level, option, value)
        _bind(sock, interface, number, _USE_NEED_WAKEUP if zero_copy else _USE_NEED_WAKEUP | _COPY)
        try:
            _map_rings(sock)  # As a worker will
        except OSError as error:
            if error.errno == errno.EBUSY:
                raise XdpUnavailable(OLD_KERNEL) from None
            raise
        undo.pop_all()
        return XdpQueue(number, sock.detach(), memory)


def open_rings(queue: XdpQueue, mtu: int, listeners: Sequence[socket.socket]) -> Batch:
    """Only one process at a time may use a queue. `listeners` are its UDP sockets. Raises OSError."""
    from secondaryd.xdp.rings import XdpBatch

    with queue.borrowed() as sock:
        rings = _map_rings(sock)
    return XdpBatch(queue.fd, memoryview(mmap.mmap(queue.memory, MEMORY_SIZE)), rings, mtu, listeners)


def _register(sock: socket.socket, memory: int) -> None:
    """The kernel locks the pages, and keeps them when our mapping is gone."""
    os.ftruncate(memory, MEMORY_SIZE)
    with mmap.mmap(memory, MEMORY_SIZE) as mapped:
        start = ctypes.addressof(ctypes.c_char.from_buffer(mapped))
        try:
            sock.setsockopt(_SOL_XDP, _REGISTER_MEMORY, struct.pack("=2Q2I", start, MEMORY_SIZE, FRAME_SIZE, 0))
        except OSError as error:
            if error.errno == errno.ENOBUFS:
                size = MEMORY_SIZE >> 20
                raise NotPrivileged(f"each queue locks {size} MiB of memory; raise that limit (ulimit -l)") from None
            raise


def _map_rings(sock: socket.socket) -> XdpRings:
    places = struct.iter_unpack("=3Q8x", sock.getsockopt(_SOL_XDP, _MMAP_OFFSETS, 32 * len(_KINDS)))
    rings = []
    for kind, (producer, consumer, entries) in zip(_KINDS, places, strict=True):
        mapped = memoryview(mmap.mmap(sock.fileno(), entries + kind.entries * kind.entry_size, offset=kind.offset))
        rings.append(XdpRing(mapped[producer:][:4], mapped[consumer:][:4], mapped[entries:]))
    return XdpRings(*rings)


def _offer_frames(fill: XdpRing) -> None:
    fill.entries[:] = struct.pack(f"={INCOMING_FRAMES}Q", *range(0, INCOMING_FRAMES * FRAME_SIZE, FRAME_SIZE))
    fill.producer[:] = struct.pack("=I", INCOMING_FRAMES)


def _bind(sock: socket.socket, interface: int, number: int, flags: int) -> None:
    """The socket module does not know this kind of address."""
    address = struct.pack("=2H3I", _AF_XDP, flags, interface, number, 0)
    libc = ctypes.CDLL(None, use_errno=True)
    deadline = time.monotonic() + _TIME_TO_RELEASE
    while libc.bind(sock.fileno(), address, len(address)):
        code = ctypes.get_errno()
        if code != errno.EBUSY or time.monotonic() > deadline:
            raise OSError(code, os.strerror(code))
        time.sleep(0.02)
