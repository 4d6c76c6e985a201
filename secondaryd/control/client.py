"""A command's end of the control socket. Synchronous, so that commands start quickly."""

import os
import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from secondaryd.control import protocol
from secondaryd.control.commands import GetHistory, GetJournalStep, GetStatus
from secondaryd.control.protocol import ERROR, HEADER, RECORDS, RESULT, WORKING, Command, DaemonRequest, StreamCommand
from secondaryd.errors import SecondarydError, reason
from secondaryd.status import (
    ShortStatus,
    Status,
    VersionInfo,
)
from secondaryd.wire.record import Record

T = TypeVar("T")


class NotRunning(SecondarydError):
    """No daemon has this state folder."""


class Refused(SecondarydError):
    """The daemon heard the command, and said why it failed."""


class ControlClient:
    """Connects anew for each call. `patience` is how long the daemon may stay silent, not how long it may work."""

    def __init__(self, state_dir: Path, patience: float = 30) -> None:
        self._state_dir, self._patience = state_dir, patience

    @property
    def state_dir(self) -> Path:
        return self._state_dir

    def call(self, command: Command[T]) -> T:
        """Raises SecondarydError."""
        result: T = self._result(command, command.result_type())
        return result

    def stream(self, command: StreamCommand[T]) -> Iterator[T]:
        for kind, payload in self._frames(command):
            if kind == RECORDS:
                yield _decode(payload, command.result_type())

    def records(self, command: StreamCommand[list[Record]]) -> Iterator[Record]:
        for batch in self.stream(command):
            yield from batch

    # Short ways to what many commands need to know

    def status(self, zone: bytes | None = None) -> Status:
        return self.call(GetStatus(zone))

    def short_status(self, most: int) -> ShortStatus:
        return self._result(GetStatus(None, most), ShortStatus)

    def history(self, zone: bytes) -> list[VersionInfo]:
        return self.call(GetHistory(zone))

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        return self.records(GetJournalStep(zone, step))

    def _result(self, command: DaemonRequest, kind: type[T]) -> T:
        *_, (_, payload) = self._frames(command)
        return _decode(payload, kind)

    def _frames(self, command: DaemonRequest) -> Iterator[tuple[bytes, bytes]]:
        """Every frame that carries something, the RESULT last."""
        try:
            with self._connect() as sock, sock.makefile("rb") as stream:
                with suppress(ConnectionError):  # A busy daemon says so and hangs up without reading.
                    sock.sendall(protocol.frame(protocol.COMMAND, command))
                kind = WORKING
                while kind != RESULT:
                    kind, length = HEADER.unpack(_read(stream, HEADER.size))
                    payload = _read(stream, length)
                    if kind == ERROR:
                        raise _refusal(_decode(payload, str))
                    if kind != WORKING:
                        yield kind, payload
        except (TimeoutError, BlockingIOError):
            raise SecondarydError(f"the daemon in {self.state_dir} does not answer; is it stopped or hung?") from None
        except (ConnectionError, EOFError):
            raise SecondarydError("the daemon stopped before it finished the command") from None
        except OSError as error:
            hint = "; run this as root or as the daemon's user" if isinstance(error, PermissionError) else ""
            raise SecondarydError(f"cannot reach the daemon in {self.state_dir}: {reason(error)}{hint}") from None

    def _connect(self) -> socket.socket:
        with suppress(FileNotFoundError, ConnectionRefusedError), protocol.control_address(self.state_dir) as address:
            return self._connect_to(address)
        with suppress(FileNotFoundError, ConnectionRefusedError):
            with self._connect_to(protocol.spare_address(self.state_dir)) as sock:
                if protocol.peer_user(sock) in (0, os.geteuid(), self.state_dir.stat().st_uid):
                    return sock.dup()
        raise NotRunning(f"secondaryd is not running with the state folder {self.state_dir.absolute()}")

    def _connect_to(self, address: str) -> socket.socket:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.settimeout(self._patience)
            sock.connect(address)
            return sock.dup()


def _refusal(text: str) -> Refused:
    """An older daemon cannot say what to do about a command that it has never heard of."""
    advice = " To run the installed one, stop the daemon and start it again" * (text == protocol.NOT_UNDERSTOOD)
    return Refused(text + advice)


def _read(stream: BinaryIO, count: int) -> bytes:
    data = stream.read(count)
    if len(data) < count:
        raise EOFError
    return data


def _decode(payload: bytes, kind: type[T]) -> T:
    try:
        return msgspec.msgpack.decode(payload, type=kind)
    except msgspec.DecodeError as error:
        raise SecondarydError(f"cannot read the daemon's reply ({error}); is it another version?") from None
