"""dnsdist's console: exchange nonces, then run lines of Lua, each sealed with the console's key."""

import secrets

import trio
from nacl.exceptions import CryptoError
from nacl.secret import SecretBox

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import CacheFault, FlushBatch, FlushFailure, KnownZones
from secondaryd.fanout.drivers.channel import WALK_TIME, PacketCacheDriver, one_line, read_exactly, read_reply
from secondaryd.fanout.drivers.stock import escaped
from secondaryd.fanout.plan.flush import least, whole_zone
from secondaryd.net.exchange import talking
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.wire.constants import ANY, SOA
from secondaryd.wire.expire import Scope

MAX_SCANS = 64  # Each expungeByName walks the whole cache, so past this many one for the apex is kinder.
_NONCE_SIZE = 24
_HINT = "check the key and setConsoleACL"


class DnsdistDriver(PacketCacheDriver):
    walks = True

    def __init__(self, cache: CacheSettings, zones: KnownZones, peers: Peers) -> None:
        super().__init__(zones)
        self._cache, self._link = cache, peers.link(Route.for_flushes(cache), cache.timeout)

    def describe(self, batch: FlushBatch) -> list[str]:
        """The SOA record goes at every change, since secondaries behind dnsdist go by its serial."""
        flushes = self.flushes(batch)
        if batch.origin and len(flushes) > MAX_SCANS:
            flushes = least(self.flushes(batch._replace(flushes=[whole_zone(batch.origin, 0)])))
        names = [(flush.name, ANY, flush.scope == Scope.SUBTREE) for flush in flushes]
        names += [(flush.name, SOA, False) for flush in batch.flushes if flush.incidental and flush.rtype == SOA]
        return [
            f"expungeByName(newDNSName([[{escaped(name)}]]), {rtype}, {str(subtree).lower()})"
            for name, rtype, subtree in dict.fromkeys(names)
        ]

    async def run(self, commands: list[str]) -> None:
        assert self._cache.key
        cache = f'getPool("{self._cache.pool or ""}"):getCache()'
        async with await self._link.open() as stream:
            with talking(self._cache.timeout):
                with self.round_trips.timing():
                    console = await Console.open(stream, self._cache.key.secret)
                has_cache = f'assert({cache}:toString() ~= "", "the pool has no packet cache")'
                with self.round_trips.timing():
                    self.software = await console.call(has_cache)
            for command in commands:
                with talking(self._cache.timeout + WALK_TIME), self.round_trips.timing():
                    await console.call(f"{cache}:{command}")


class Console:
    """Each direction's nonce is half ours and half theirs, and its first four bytes count the messages."""

    def __init__(self, stream: trio.abc.Stream, key: bytes, ours: bytes, theirs: bytes) -> None:
        half = _NONCE_SIZE // 2
        self._stream, self._box = stream, SecretBox(key)
        self._sending, self._receiving = theirs[:half] + ours[half:], ours[:half] + theirs[half:]

    @staticmethod
    async def open(stream: trio.abc.Stream, key: bytes) -> "Console":
        await stream.send_all(ours := secrets.token_bytes(_NONCE_SIZE))
        return Console(stream, key, ours, await read_exactly(stream, _NONCE_SIZE, _HINT))

    async def call(self, statement: str) -> str:
        """Returns dnsdist's name and version. Raises FlushFailure.

        showVersion() marks the line as harmless. Otherwise dnsdist would keep it for ever, as a change of settings.
        """
        sealed = self._box.encrypt(f"{statement}; showVersion()".encode(), self._sending).ciphertext
        await self._stream.send_all(len(sealed).to_bytes(4) + sealed)
        length = await read_exactly(self._stream, 4, _HINT)
        sealed_reply = await read_reply(self._stream, length, _HINT, "this is not dnsdist's console")
        try:
            reply = self._box.decrypt(sealed_reply, self._receiving)
        except CryptoError:
            raise FlushFailure(CacheFault.UNREACHABLE, "bad reply: it is not sealed with the key") from None
        self._sending, self._receiving = _next(self._sending), _next(self._receiving)
        if not reply.startswith(b"dnsdist "):
            raise FlushFailure(
                CacheFault.REFUSED, one_line(reply.partition(b"stack traceback")[0].rpartition(b"]:")[2])
            )
        return one_line(reply.partition(b"\n")[0])


def _next(nonce: bytes) -> bytes:
    return ((int.from_bytes(nonce[:4]) + 1) % 2**32).to_bytes(4) + nonce[4:]
