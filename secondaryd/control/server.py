"""The daemon's end of the control socket."""

import errno
import operator
import os
import socket
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress
from functools import partial, reduce
from pathlib import Path

import msgspec
import trio

from secondaryd import log
from secondaryd.control import protocol
from secondaryd.control.encoding import with_encoded_zones
from secondaryd.control.handling import Handlers
from secondaryd.control.protocol import ERROR, HEADER, RECORDS, RESULT, WORKING, DaemonRequest, StreamCommand, frame
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.stream import TotalLimit
from secondaryd.net.stream import serve as serve_connections
from secondaryd.status import Status

MAX_CONNECTIONS = 64
MAX_COMMAND = 64 << 20
COMMAND_TIMEOUT = 10
STALL_TIMEOUT = 600  # An export holds a snapshot open, which keeps the store from reusing pages.
HEARTBEAT = 2
_DISK_FAULTS = errno.EROFS, errno.ENOSPC, errno.EDQUOT, errno.EIO
WAIT_FOR_LOG = 1.0

Decode = Callable[[bytes], DaemonRequest]


def listen(state_dir: Path) -> socket.socket:
    """Bind the socket, for our own user only. It replaces any old one, so hold the state folder's lock first."""
    path = state_dir / protocol.SOCKET_NAME
    mask = os.umask(0o177)
    try:
        with socket.socket(socket.AF_UNIX) as sock:
            sock.setblocking(False)
            _bind(sock, state_dir)
            sock.listen(MAX_CONNECTIONS)
            return sock.dup()
    except OSError as error:
        raise SecondarydError(f"cannot make the control socket {path}: {reason(error)}") from None
    finally:
        os.umask(mask)


def _bind(sock: socket.socket, state_dir: Path) -> None:
    try:
        (state_dir / protocol.SOCKET_NAME).unlink(missing_ok=True)
        with protocol.control_address(state_dir) as address:
            sock.bind(address)
    except OSError as error:
        if error.errno not in _DISK_FAULTS:
            raise
        sock.bind(protocol.spare_address(state_dir))


async def serve(sock: socket.socket, handlers: Handlers) -> None:
    """Carry out commands until cancelled."""
    busy = frame(ERROR, f"the daemon is busy with {MAX_CONNECTIONS} other commands; try again")
    await serve_connections(sock, partial(_admit, handlers, decoder_for(handlers)), TotalLimit(MAX_CONNECTIONS), busy)


def decoder_for(handlers: Handlers) -> Decode:
    return msgspec.msgpack.Decoder(reduce(operator.or_, handlers.by_command)).decode


async def _admit(handlers: Handlers, decode: Decode, stream: trio.SocketStream, _host: str) -> None:
    """A socket in the state folder is guarded by its permissions. Python gives an abstract address as bytes."""
    is_open_to_all = isinstance(stream.socket.getsockname(), bytes)
    if is_open_to_all and protocol.peer_user(stream.socket) not in (0, os.geteuid()):
        await _send(stream, frame(ERROR, "permission denied; run this as root or as the daemon's user"))
    else:
        await _converse(handlers, decode, stream)


async def _converse(handlers: Handlers, decode: Decode, stream: trio.SocketStream) -> None:
    try:
        with trio.fail_after(COMMAND_TIMEOUT):
            command = await _receive(stream, decode)
    except SecondarydError as error:
        await _send(stream, frame(ERROR, str(error)))
        return
    # A client that leaves cancels nothing: half a reload would be worse than an unread result.
    done = trio.Event()
    async with trio.open_nursery() as nursery:
        if not isinstance(command, StreamCommand):
            nursery.start_soon(_send_heartbeats, stream, done)
        last = await _outcome(handlers, command, stream)
        if not log.is_flushed():  # Whoever gave the command may read the log next.
            await trio.to_thread.run_sync(log.flush, WAIT_FOR_LOG)
        done.set()
    await _send(stream, last)


async def _receive(stream: trio.SocketStream, decode: Decode) -> DaemonRequest:
    kind, length = HEADER.unpack(await _read(stream, HEADER.size))
    if kind == protocol.COMMAND and length <= MAX_COMMAND:
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            return decode(await _read(stream, length))
    raise SecondarydError(protocol.NOT_UNDERSTOOD)


async def _read(stream: trio.SocketStream, count: int) -> bytes:
    data = bytearray()
    while len(data) < count:
        if not (more := await stream.receive_some(min(count - len(data), 1 << 18))):
            raise trio.BrokenResourceError
        data += more
    return bytes(data)


async def _send(stream: trio.SocketStream, data: bytes) -> None:
    with trio.fail_after(STALL_TIMEOUT):
        await stream.send_all(data)


async def _send_heartbeats(stream: trio.SocketStream, done: trio.Event) -> None:
    """Let the client tell a long command from a daemon that has hung."""
    with suppress(trio.BrokenResourceError, trio.TooSlowError):
        while True:
            with trio.move_on_after(HEARTBEAT):
                return await done.wait()
            await _send(stream, frame(WORKING))


async def _outcome(handlers: Handlers, command: DaemonRequest, stream: trio.SocketStream) -> bytes:
    """The last frame."""
    try:
        if isinstance(command, StreamCommand):
            await _send_each(handlers.carry_out(command), stream)
            return frame(RESULT)
        result = await handlers.carry_out(command)
        if isinstance(result, Status):
            result = await with_encoded_zones(result, msgspec.msgpack.encode)
        return frame(RESULT, result)
    except SecondarydError as error:
        return frame(ERROR, str(error).encode(errors="replace").decode())
    except Exception:
        log.bug("control command", command=type(command).__name__)
        return frame(ERROR, "internal error; the daemon's log has the details")


async def _send_each(results: AsyncGenerator[object, None], stream: trio.SocketStream) -> None:
    try:
        async with aclosing(results):
            async for result in results:
                await _send(stream, frame(RECORDS, result))
    except (trio.BrokenResourceError, trio.TooSlowError):
        raise SecondarydError("the results were not read") from None
