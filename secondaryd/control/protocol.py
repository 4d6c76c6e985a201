"""The control socket's protocol: one command a connection, in frames of MessagePack.

The client sends a COMMAND. The daemon sends any number of WORKING and RECORDS frames, then a RESULT or an ERROR.
"""

import os
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from msgspec import Struct, msgpack

from secondaryd.fanout.request import FlushRequest
from secondaryd.resolver.report import CacheQuery
from secondaryd.wire.name import name_end

SOCKET_NAME = "control.sock"
NOT_UNDERSTOOD = "the daemon does not understand the command; is it another version?"  # As every release words it.
HEADER = struct.Struct("!cI")
COMMAND, WORKING, RECORDS, RESULT, ERROR = b"C", b"W", b"D", b"R", b"E"
_LONGEST_ADDRESS = 100


class _AboutZone(Struct):
    zone: bytes | None

    def __post_init__(self) -> None:
        if self.zone is not None and name_end(self.zone, 0, len(self.zone)) != len(self.zone):
            raise ValueError("not a domain name")


class GetStatus(_AboutZone, tag="status"):
    """With `most`, the reply is a ShortStatus. A release that does not know the field lists every zone."""

    zone: bytes | None
    most: int | None = None


class ListZones(Struct, tag="zones"):
    prefix: str


class RefreshZone(_AboutZone, tag="refresh"):
    zone: bytes
    full: bool
    wait: bool


class RefreshAll(Struct, tag="refresh-all"):
    wait: bool


class Notify(_AboutZone, tag="notify"):
    zone: bytes | None
    wait: bool


class AddZone(_AboutZone, tag="add"):
    zone: bytes
    primaries: tuple[str, ...]
    template: str | None


class RemoveZone(_AboutZone, tag="remove"):
    zone: bytes


class Reload(_AboutZone, tag="reload"):
    zone: bytes | None


class Restart(Struct, tag="restart"):
    """Every release must go on sending this as it is, since it is an earlier one that hears it."""


class TailQueries(_AboutZone, tag="tail"):
    zone: bytes | None


class Export(_AboutZone, tag="export"):
    zone: bytes


class GetHistory(_AboutZone, tag="history"):
    zone: bytes


class GetJournalStep(_AboutZone, tag="step"):
    zone: bytes
    step: int


class HoldZone(_AboutZone, tag="hold"):
    zone: bytes


class ReleaseZone(_AboutZone, tag="release"):
    zone: bytes


class AcceptVersion(_AboutZone, tag="accept"):
    zone: bytes
    serial: int


class RollBackZone(_AboutZone, tag="rollback"):
    zone: bytes
    first_step: int
    dry_run: bool


class PurgeZone(_AboutZone, tag="purge"):
    zone: bytes


class ExpireName(Struct, tag="expire"):
    request: FlushRequest


class ListCache(Struct, tag="cache"):
    query: CacheQuery


VersionCommand = GetHistory | GetJournalStep | HoldZone | ReleaseZone | AcceptVersion | RollBackZone | PurgeZone
ZoneCommand = AddZone | RemoveZone | RefreshZone | RefreshAll | Notify | TailQueries
Command = VersionCommand | ZoneCommand | GetStatus | ListZones | Reload | Restart | Export | ExpireName | ListCache


def frame(kind: bytes, value: object = None) -> bytes:
    payload = msgpack.encode(value)
    return HEADER.pack(kind, len(payload)) + payload


@contextmanager
def control_address(state_dir: Path) -> Iterator[str]:
    """The socket's address. Addresses hold about 100 bytes, so a longer path goes through an open folder."""
    path = state_dir / SOCKET_NAME
    if len(os.fsencode(path)) <= _LONGEST_ADDRESS:
        yield str(path)
        return
    folder = os.open(state_dir, os.O_PATH | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{folder}/{SOCKET_NAME}"
    finally:
        os.close(folder)
