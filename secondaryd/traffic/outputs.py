"""Where dnstap goes: a file, or a collector's socket. Failures are OSErrors or ValueErrors."""

import os
import socket
import stat
from contextlib import suppress
from pathlib import Path

import trio

from secondaryd.traffic.dnstap import READY, START, STOP, is_acceptance

PATIENCE = 5.0
TIME_TO_CLOSE = 1.0


class HungUp(ValueError):
    """The collector has gone, as it does to restart."""

    def __init__(self) -> None:
        super().__init__("it closed the connection")


class FileOutput:
    """A file holds one stream. So one that is full, or left from before, becomes NAME.1 and a new one is begun.

    The work is done in a thread, so that a slow disk holds up nothing else.
    """

    def __init__(self, path: Path, max_size: int) -> None:
        self._path, self._max_size = path, max_size
        self._fd: int | None = None
        self._size = 0
        self._owns_path, self._working = True, trio.Lock()

    async def open(self) -> None:
        async with self._working:
            await trio.to_thread.run_sync(self._begin)

    async def give_up_path(self) -> None:
        """Go on in the open file until it is full, but begin no other: two processes would move each other's."""
        self._owns_path = False
        with trio.move_on_after(PATIENCE):
            async with self._working:
                pass

    def is_writable(self) -> bool:
        return self._fd is not None

    async def wait_for_hang_up(self) -> None:
        await trio.sleep_forever()

    async def write(self, frames: bytes) -> None:
        async with self._working:
            await trio.to_thread.run_sync(self._write, frames)

    async def close(self) -> None:
        await trio.to_thread.run_sync(self._end)

    def _begin(self) -> None:
        if not self._owns_path:
            raise ValueError("the new version writes it now")
        check_replaceable(self._path)
        with suppress(FileNotFoundError):
            if self._path.stat().st_size > len(START + STOP):
                os.replace(self._path, _older(self._path))
            else:
                self._path.unlink()
        self._fd, self._size = os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL | os.O_CLOEXEC, 0o640), 0
        self._append(START)

    def _write(self, frames: bytes) -> None:
        if self._size + len(frames) + len(STOP) > self._max_size or self._is_lost():
            self._end()
            self._begin()
        self._append(frames)

    def _is_lost(self) -> bool:
        """Whether it has been moved or emptied, as logrotate does."""
        try:
            return not self._is_whole() or (self._owns_path and not self._path.stat().st_size)
        except FileNotFoundError:
            return True

    def _is_whole(self) -> bool:
        return self._fd is not None and os.fstat(self._fd).st_size == self._size

    def _append(self, data: bytes) -> None:
        """Half a frame, as a full disk leaves it, would spoil the file."""
        assert self._fd is not None
        if os.pwrite(self._fd, data, self._size) < len(data):
            os.ftruncate(self._fd, self._size)
            raise ValueError("the disk is full")
        self._size += len(data)

    def _end(self) -> None:
        if self._fd is not None:
            with suppress(OSError, ValueError):
                if self._size and self._is_whole():
                    self._append(STOP)
            fd, self._fd = self._fd, None
            os.close(fd)


def _older(path: Path) -> Path:
    return path.with_name(f"{path.name}.1")


def check_replaceable(path: Path) -> None:
    """A slip in the setting must not cost the operator some other file."""
    for one in path, _older(path):
        with suppress(FileNotFoundError):
            if not stat.S_ISREG(one.lstat().st_mode):
                raise ValueError(f"{one} is not a plain file")
            with one.open("rb") as file:
                if not START.startswith(file.read(len(START))):
                    raise ValueError(f"{one} is not a dnstap file, so it is left alone")


class SocketOutput:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._stream: trio.SocketStream | None = None
        self._between_frames = False

    async def open(self) -> None:
        sock = trio.socket.socket(socket.AF_UNIX)
        self._stream, self._between_frames, received = trio.SocketStream(sock), False, b""
        with trio.move_on_after(PATIENCE):
            await sock.connect(os.fspath(self._path))
            await self._stream.send_all(READY)
            while not is_acceptance(received):
                if not (more := await self._stream.receive_some(1024)):
                    raise ValueError("it closed the connection")
                received += more
            return await self.write(START)
        raise ValueError(f"it did not answer in {PATIENCE:g}s")

    async def give_up_path(self) -> None:
        """Each process has a connection of its own."""

    def is_writable(self) -> bool:
        """Not if the handshake or a write was cut short."""
        return self._between_frames

    async def wait_for_hang_up(self) -> None:
        """Only reading shows it while there is nothing to write."""
        assert self._stream
        with suppress(trio.BrokenResourceError):
            while await self._stream.receive_some(1024):
                pass

    async def write(self, frames: bytes) -> None:
        assert self._stream
        self._between_frames = False
        with trio.move_on_after(PATIENCE):
            try:
                await self._stream.send_all(frames)
            except trio.BrokenResourceError:
                raise HungUp from None
            self._between_frames = True
            return
        raise ValueError("it reads too slowly")

    async def close(self) -> None:
        if stream := self._stream:
            with trio.move_on_after(TIME_TO_CLOSE), suppress(trio.BrokenResourceError):
                if self._between_frames:
                    await stream.send_all(STOP)
                    await stream.receive_some(1024)  # Its FINISH
            self._stream = None
            stream.socket.close()
