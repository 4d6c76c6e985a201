"""A command's end of the control socket. Synchronous, so that commands start quickly."""

import socket
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from secondaryd.control import protocol
from secondaryd.control.protocol import ERROR, HEADER, RECORDS, RESULT, WORKING, Command
from secondaryd.errors import SecondarydError, reason
from secondaryd.fanout.request import FlushRequest, Outcome
from secondaryd.resolver.report import CachePage, CacheQuery
from secondaryd.status import (
    NotifyOutcome,
    RefreshSummary,
    Reloaded,
    RemovedZoneStatus,
    Restarted,
    RolledBack,
    SeenQueries,
    ShortStatus,
    Status,
    VersionInfo,
    ZoneStatus,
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

    def status(self, zone: bytes | None = None) -> Status:
        return self._call(protocol.GetStatus(zone), Status)

    def short_status(self, most: int) -> ShortStatus:
        return self._call(protocol.GetStatus(None, most), ShortStatus)

    def zone_names(self, prefix: str) -> list[str]:
        return self._call(protocol.ListZones(prefix), list[str])

    def refresh(self, zone: bytes, *, full: bool = False, wait: bool = True) -> ZoneStatus:
        return self._call(protocol.RefreshZone(zone, full, wait), ZoneStatus)

    def refresh_all(self, *, wait: bool = True) -> RefreshSummary:
        return self._call(protocol.RefreshAll(wait), RefreshSummary)

    def notify(self, zone: bytes | None, *, wait: bool = True) -> list[NotifyOutcome]:
        return self._call(protocol.Notify(zone, wait), list[NotifyOutcome])

    def add(self, zone: bytes, primaries: tuple[str, ...], template: str | None) -> bool:
        return self._call(protocol.AddZone(zone, primaries, template), bool)

    def remove(self, zone: bytes) -> bytes | None:
        return self._call(protocol.RemoveZone(zone), bytes) or None

    def reload(self, zone: bytes | None = None) -> Reloaded:
        return self._call(protocol.Reload(zone), Reloaded)

    def restart(self) -> Restarted:
        return self._call(protocol.Restart(), Restarted)

    def list_cache(self, query: CacheQuery) -> CachePage:
        return self._call(protocol.ListCache(query), CachePage)

    def expire(self, request: FlushRequest) -> list[Outcome]:
        return self._call(protocol.ExpireName(request), list[Outcome])

    def history(self, zone: bytes) -> list[VersionInfo]:
        return self._call(protocol.GetHistory(zone), list[VersionInfo])

    def journal_step(self, zone: bytes, step: int) -> Iterator[Record]:
        return self._records(protocol.GetJournalStep(zone, step))

    def hold(self, zone: bytes) -> bool:
        return self._call(protocol.HoldZone(zone), bool)

    def release(self, zone: bytes) -> bool:
        return self._call(protocol.ReleaseZone(zone), bool)

    def accept(self, zone: bytes, serial: int) -> None:
        self._call(protocol.AcceptVersion(zone, serial), bool)

    def rollback(self, zone: bytes, first_step: int, *, dry_run: bool = False) -> RolledBack:
        return self._call(protocol.RollBackZone(zone, first_step, dry_run), RolledBack)

    def purge(self, zone: bytes) -> RemovedZoneStatus:
        return self._call(protocol.PurgeZone(zone), RemovedZoneStatus)

    def tail(self, zone: bytes | None) -> Iterator[SeenQueries]:
        """It never ends. The first item comes as soon as queries are being collected."""
        return (_decode(payload, SeenQueries) for _, payload in self._frames(protocol.TailQueries(zone)))

    def export(self, zone: bytes) -> Iterator[Record]:
        return self._records(protocol.Export(zone))

    def _records(self, command: Command) -> Iterator[Record]:
        for kind, payload in self._frames(command):
            if kind == RECORDS:
                yield from _decode(payload, list[Record])

    def _call(self, command: Command, result: type[T]) -> T:
        *_, (_, payload) = self._frames(command)
        return _decode(payload, result)

    def _frames(self, command: Command) -> Iterator[tuple[bytes, bytes]]:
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
        try:
            with socket.socket(socket.AF_UNIX) as sock, protocol.control_address(self.state_dir) as address:
                sock.settimeout(self._patience)
                sock.connect(address)
                return sock.dup()
        except (FileNotFoundError, ConnectionRefusedError):
            raise NotRunning(f"secondaryd is not running with the state folder {self.state_dir.absolute()}") from None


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
