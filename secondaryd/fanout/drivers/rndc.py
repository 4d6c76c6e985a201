"""BIND's control channel: fetch a nonce, then run commands one after another on the same connection."""

import re
import secrets
import time

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import CacheFault, FlushBatch, FlushFailure
from secondaryd.fanout.drivers.channel import WALK_TIME, ControlDriver, one_line, read_exactly, read_reply
from secondaryd.fanout.drivers.rndc_wire import Table, field, seal, unseal
from secondaryd.fanout.drivers.stock import escaped, widened
from secondaryd.net.exchange import talking
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire.constants import NSEC3
from secondaryd.wire.expire import Scope
from secondaryd.wire.record import Malformed
from secondaryd.wire.tsig import Key

_LIFETIME = 60
_HINT = "check the key, its allow list and both clocks"


class RndcDriver(ControlDriver):
    walks = True  # It goes through all the server addresses and the failures that it knows.

    def __init__(self, cache: CacheSettings, peers: Peers) -> None:
        self._cache = cache
        self._link = peers.link(Route.for_flushes(cache), cache.timeout)

    def describe(self, batch: FlushBatch) -> list[str]:
        view = f' "{self._cache.view}"' if self._cache.view else ""
        commands = (
            f"{'flushtree' if flush.scope == Scope.SUBTREE else 'flushname'} {escaped(flush.name)}{view}"
            for flush in widened(batch)
            if flush.rtype != NSEC3  # BIND makes answers from cached NSEC records only.
        )
        return list(dict.fromkeys(commands))

    async def check(self, batch: FlushBatch) -> FlushFailure | None:
        return await self.attempt(["status", *self.describe(batch)])

    async def run(self, commands: list[str]) -> None:
        assert self._cache.key
        async with await self._link.open() as stream:
            session = _Session(stream, self._cache.key)
            for command in ["null", *commands]:
                walk_time = WALK_TIME if command.startswith("flushtree") else 0
                with talking(self._cache.timeout + walk_time), self.round_trips.timing():
                    text = await session.call(command)
                if command == "status" and (version := re.match(rb"version: (BIND [!-~]{1,40})", text)):
                    self.software = version[1].decode()


class _Session:
    def __init__(self, stream: trio.abc.Stream, key: Key) -> None:
        self._stream, self._key = stream, key
        self._serial = secrets.randbits(31)  # BIND drops a message whose serial and time it has seen.
        self._nonce: bytes | None = None

    async def call(self, command: str) -> bytes:
        self._serial += 1
        now, serial = int(time.time()), b"%d" % self._serial
        control: Table = {"_ser": serial, "_tim": b"%d" % now, "_exp": b"%d" % (now + _LIFETIME)}
        if self._nonce:
            control["_nonce"] = self._nonce
        message = seal({"_ctrl": control, "_data": {"type": command.encode()}}, self._key)
        await self._stream.send_all(len(message).to_bytes(4) + message)
        reply = await self._receive()
        if field(reply, "_ctrl", "_ser") != serial:
            raise FlushFailure(CacheFault.REFUSED, "bad reply: it answers another command")
        if error := field(reply, "_data", "err"):
            text = b": ".join(filter(None, [error, field(reply, "_data", "text")]))
            raise FlushFailure(CacheFault.REFUSED, f"{command}: {one_line(text)}; see BIND's log")
        self._nonce = field(reply, "_ctrl", "_nonce")
        return field(reply, "_data", "text") or b""

    async def _receive(self) -> Table:
        length = await read_exactly(self._stream, 4, _HINT)
        sealed = await read_reply(self._stream, length, _HINT, "this is not BIND's control port")
        try:
            return unseal(sealed, self._key)
        except Malformed as error:
            raise FlushFailure(CacheFault.UNREACHABLE, f"bad reply: {error}") from None
