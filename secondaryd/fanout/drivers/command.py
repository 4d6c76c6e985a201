"""Any other cache, through a program that gets the flushes on its standard input and confirms by exiting with 0."""

import os
import signal
import subprocess
from contextlib import suppress
from weakref import WeakValueDictionary

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.errors import reason
from secondaryd.fanout.drivers.base import CacheFault, FlushBatch, FlushFailure, KnownZones
from secondaryd.fanout.drivers.channel import PacketCacheDriver, one_line
from secondaryd.fanout.drivers.stock import escaped
from secondaryd.wire.expire import Scope
from secondaryd.wire.text import type_to_text

_KEPT_OUTPUT = 4096
# By cache, since a reload replaces the driver while its last run may still be under way.
_TURNS = WeakValueDictionary[str, trio.Lock]()


class CommandDriver(PacketCacheDriver):
    """Nothing is known of the cache, so it is told all that a cache of whole responses needs. Runs never overlap."""

    def __init__(self, cache: CacheSettings, zones: KnownZones) -> None:
        super().__init__(zones)
        assert cache.command
        self._command, self._timeout = cache.command, cache.timeout
        self._turn = _TURNS.setdefault(cache.name, trio.Lock())

    def describe(self, batch: FlushBatch) -> list[str]:
        return [
            f"{escaped(name)} {type_to_text(rtype) if scope == Scope.RRSET else 'ANY'} {scope.name.lower()}"
            for name, rtype, scope, *_ in self.flushes(batch)
        ]

    async def run(self, commands: list[str]) -> None:
        async with self._turn:
            try:
                process = await trio.lowlevel.open_process(
                    self._command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.PIPE,
                    start_new_session=True,
                )
            except OSError as error:
                raise FlushFailure(CacheFault.UNREACHABLE, f"cannot run {self._command[0]}: {reason(error)}") from None
            complaint = bytearray()
            in_time = await _finish(process, "".join(f"{line}\n" for line in commands), complaint, self._timeout)
        if not in_time:
            raise FlushFailure(CacheFault.UNREACHABLE, f"the command did not end in {self._timeout:g}s, and was killed")
        if code := process.returncode:
            ending = f"exited with {code}" if code > 0 else f"was killed by signal {-code}"
            last_line = one_line(bytes(complaint).strip().rpartition(b"\n")[2])
            raise FlushFailure(CacheFault.REFUSED, f"the command {ending}" + f": {last_line}" * bool(last_line))


async def _finish(process: trio.Process, text: str, complaint: bytearray, timeout: float) -> bool:
    """Returns whether it ended in time. If not, or if we are cancelled, it is killed with all that it started."""
    stdin, stderr = process.stdin, process.stderr
    assert stdin and stderr

    async def write() -> None:
        with suppress(trio.BrokenResourceError):  # A program that flushes everything need not read.
            await stdin.send_all(text.encode())
        await stdin.aclose()

    async def read() -> None:
        async for chunk in stderr:
            complaint[:] = (complaint + chunk)[-_KEPT_OUTPUT:]

    try:
        async with trio.open_nursery() as nursery:
            nursery.cancel_scope.relative_deadline = timeout
            nursery.start_soon(write)
            nursery.start_soon(read)
            await process.wait()
            nursery.cancel_scope.relative_deadline = 0.1  # A child that it left behind may hold the pipes open.
        return process.returncode is not None
    finally:
        with trio.CancelScope(shield=True, relative_deadline=1.0):
            await stdin.aclose()
            await stderr.aclose()
            if process.returncode is None:
                with suppress(OSError):
                    os.killpg(process.pid, signal.SIGKILL)
                await process.wait()
