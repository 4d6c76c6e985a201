"""The daemon's end of the control socket."""

import os
import socket
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NoReturn

import msgspec
import trio

from secondaryd import log
from secondaryd.control import protocol
from secondaryd.control.api import Controls
from secondaryd.control.encoding import with_encoded_zones
from secondaryd.control.overview import ZoneQuery
from secondaryd.control.protocol import ERROR, HEADER, RECORDS, RESULT, WORKING, Command, frame
from secondaryd.errors import SecondarydError, reason
from secondaryd.net.stream import TotalLimit
from secondaryd.net.stream import serve as serve_connections
from secondaryd.status import ShortStatus
from secondaryd.traffic.tail import QueryTail
from secondaryd.wire.record import Record

MAX_CONNECTIONS = 64
MAX_COMMAND = 65536
MAX_COMPLETIONS = 1000
COMMAND_TIMEOUT = 10
STALL_TIMEOUT = 600  # An export holds a snapshot open, which keeps the store from reusing pages.
HEARTBEAT = 2
TAIL_INTERVAL = 0.1
_RECORDS_PER_FRAME = 500
_decoder: msgspec.msgpack.Decoder[Command] = msgspec.msgpack.Decoder(Command)


def listen(state_dir: Path) -> socket.socket:
    """Bind the socket, for our own user only. It replaces any old one, so hold the state folder's lock first."""
    path = state_dir / protocol.SOCKET_NAME
    mask = os.umask(0o177)
    try:
        path.unlink(missing_ok=True)
        with socket.socket(socket.AF_UNIX) as sock, protocol.control_address(state_dir) as address:
            sock.setblocking(False)
            sock.bind(address)
            sock.listen(MAX_CONNECTIONS)
            return sock.dup()
    except OSError as error:
        raise SecondarydError(f"cannot make the control socket {path}: {reason(error)}") from None
    finally:
        os.umask(mask)


async def serve(sock: socket.socket, controls: Controls) -> None:
    """Carry out commands until cancelled."""
    busy = frame(ERROR, f"the daemon is busy with {MAX_CONNECTIONS} other commands; try again")
    await serve_connections(sock, partial(_converse, controls), TotalLimit(MAX_CONNECTIONS), busy)


async def _converse(controls: Controls, stream: trio.SocketStream, _host: str = "") -> None:
    try:
        with trio.fail_after(COMMAND_TIMEOUT):
            command = await _receive(stream)
    except SecondarydError as error:
        await _send(stream, frame(ERROR, str(error)))
        return
    # A client that leaves cancels nothing: half a reload would be worse than an unread result.
    done = trio.Event()
    async with trio.open_nursery() as nursery:
        if not isinstance(command, protocol.Export | protocol.GetJournalStep | protocol.TailQueries):
            nursery.start_soon(_send_heartbeats, stream, done)
        last = await _outcome(controls, command, stream)
        done.set()
    await _send(stream, last)


async def _receive(stream: trio.SocketStream) -> Command:
    kind, length = HEADER.unpack(await _read(stream, HEADER.size))
    if kind == protocol.COMMAND and length <= MAX_COMMAND:
        with suppress(msgspec.DecodeError, UnicodeError, RecursionError):
            return _decoder.decode(await _read(stream, length))
    raise SecondarydError(protocol.NOT_UNDERSTOOD)


async def _read(stream: trio.SocketStream, count: int) -> bytes:
    data = b""
    while len(data) < count:
        if not (more := await stream.receive_some(count - len(data))):
            raise trio.BrokenResourceError
        data += more
    return data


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


async def _outcome(controls: Controls, command: Command, stream: trio.SocketStream) -> bytes:
    try:
        return frame(RESULT, await _carry_out(controls, command, stream))
    except SecondarydError as error:
        return frame(ERROR, str(error).encode(errors="replace").decode())
    except Exception:
        log.bug("control command", command=type(command).__name__)
        return frame(ERROR, "internal error; the daemon's log has the details")


async def _carry_out(controls: Controls, command: Command, stream: trio.SocketStream) -> object:
    match command:
        case protocol.GetStatus(None, int(most)):
            return await _short_status(controls, most)
        case protocol.GetStatus(zone):
            return await with_encoded_zones(await controls.status(zone), msgspec.msgpack.encode)
        case protocol.ListZones(prefix):
            names = (zone.name for zone in (await controls.status(None)).zones)
            return sorted(name for name in names if name.startswith(prefix.lower()))[:MAX_COMPLETIONS]
        case protocol.RefreshZone(zone, full, wait):
            return await controls.refresh(zone, full=full, wait=wait)
        case protocol.RefreshAll(wait):
            return await controls.refresh_all(wait=wait)
        case protocol.Notify(zone, wait):
            return await controls.notify(zone, wait=wait)
        case protocol.AddZone(zone, primaries, template):
            return await controls.add(zone, primaries, template)
        case protocol.RemoveZone(zone):
            return await controls.remove(zone) or b""
        case protocol.Restart():
            return await controls.restart()
        case protocol.Reload(zone):
            return await controls.reload(zone)
        case protocol.TailQueries(zone):
            with controls.tail(zone) as tail:
                return await _tail(tail, stream)
        case protocol.Export(zone):
            return await _export(controls.export(zone), stream)
        case protocol.GetHistory(zone):
            return controls.history(zone)
        case protocol.GetJournalStep(zone, step):
            return await _export(controls.journal_step(zone, step), stream)
        case protocol.HoldZone(zone):
            return await controls.hold(zone)
        case protocol.ReleaseZone(zone):
            return await controls.release(zone)
        case protocol.AcceptVersion(zone, serial):
            await controls.accept(zone, serial)
            return False
        case protocol.RollBackZone(zone, first_step, dry_run):
            return await controls.rollback(zone, first_step, dry_run=dry_run)
        case protocol.PurgeZone(zone):
            return await controls.purge(zone)
        case protocol.ListCache(query):
            return await controls.list_cache(query)
        case protocol.ExpireName(request):
            return await controls.expire(request)


async def _short_status(controls: Controls, most: int) -> ShortStatus:
    status, census, matching = await controls.overview(ZoneQuery(most=max(0, most)))
    unlisted = census.states - Counter(zone.state for zone in status.zones) if matching > most else {}
    return ShortStatus(**msgspec.structs.asdict(status), unlisted=dict(unlisted))


async def _tail(tail: QueryTail, stream: trio.SocketStream) -> NoReturn:
    """Frames go out even when they are empty, which is how we learn that the client has left."""
    try:
        while True:
            await _send(stream, frame(RECORDS, tail.take()))
            await trio.sleep(TAIL_INTERVAL)
    except (trio.BrokenResourceError, trio.TooSlowError):
        raise SecondarydError("the queries were not read") from None


async def _export(records: Iterator[Record], stream: trio.SocketStream) -> int:
    """Records go in wire form, so that the slow work of writing text falls to the client."""
    count = 0
    try:
        while batch := list(islice(records, _RECORDS_PER_FRAME)):
            await _send(stream, frame(RECORDS, batch))
            count += len(batch)
    except (trio.BrokenResourceError, trio.TooSlowError):
        raise SecondarydError("the export was not read") from None
    finally:
        if isinstance(records, Generator):
            records.close()
    return count
