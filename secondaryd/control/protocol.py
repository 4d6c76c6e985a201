"""The control socket's protocol: one command a connection, in frames of MessagePack.

The client sends a COMMAND. The daemon sends any number of WORKING and RECORDS frames, then a RESULT or an ERROR.
The commands themselves are in `commands`.
"""

import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar, get_args

from msgspec import Struct, msgpack

from secondaryd.wire.name import is_name

if TYPE_CHECKING:
    import trio

SOCKET_NAME = "control.sock"
NOT_UNDERSTOOD = "the daemon does not understand the command; is it another version?"  # As every release words it.
HEADER = struct.Struct("!cI")
COMMAND, WORKING, RECORDS, RESULT, ERROR = b"C", b"W", b"D", b"R", b"E"
_LONGEST_ADDRESS = 100
_CREDENTIALS = struct.Struct("@iII")


Result = TypeVar("Result")


class DaemonRequest(Struct):
    """What a client can send. A field called `zone` is checked to be a name in wire format.

    In the HTTP API its name is its tag, unless it has a `route`. One that `only_reads` is not logged there.
    """

    route: ClassVar[str | None] = None
    only_reads: ClassVar[bool] = False

    def __post_init__(self) -> None:
        zone = getattr(self, "zone", None)
        if zone is not None and not is_name(zone):
            raise ValueError("not a domain name")

    @classmethod
    def result_type(cls) -> Any:
        return get_args(cls.__orig_bases__[0])[0]  # type: ignore[attr-defined]


class Command(DaemonRequest, Generic[Result]):
    """A request with one result. A subclass gives the result's type, and the `tag` that names it on the wire."""


class StreamCommand(DaemonRequest, Generic[Result]):
    """A request with any number of results, each in a RECORDS frame."""


def frame(kind: bytes, value: object = None) -> bytes:
    payload = msgpack.encode(value)
    return HEADER.pack(kind, len(payload)) + payload


def spare_address(state_dir: Path) -> str:
    """For a disk that cannot hold the socket. An abstract address has no permissions, so each end checks the other."""
    folder = state_dir.stat()
    return f"\0secondaryd/{folder.st_dev}/{folder.st_ino}"


def peer_user(sock: "socket.socket | trio.socket.SocketType") -> int:
    _, user, _ = _CREDENTIALS.unpack(sock.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size))
    return int(user)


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
