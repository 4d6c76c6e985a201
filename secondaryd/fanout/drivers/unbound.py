"""Unbound's remote control: one command a connection, over a Unix socket, mutual TLS or plain TCP."""

import math
from pathlib import Path

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import CacheFault, Driver, FlushBatch, FlushFailure, KnownZones, Receipt
from secondaryd.fanout.drivers.channel import WALK_TIME, one_line, open_channel
from secondaryd.fanout.drivers.stock import confirming
from secondaryd.fanout.drivers.unbound_commands import UnboundSetup, commands_for
from secondaryd.net.exchange import ExchangeError, talking
from secondaryd.net.stream import hang_up
from secondaryd.peers.link import Link
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route

MAX_HANDSHAKES = 64  # Over TLS each command costs one, and the zone's next change waits for them all.
CACHEDB_FLUSHES = (1, 23)  # Before this, +c does not remove entries from Redis.
_KEPT_REPLY = 4096
_SUBNET_OPTIONS = "send-client-subnet", "client-subnet-zone", "client-subnet-always-forward"


def _link_to(cache: CacheSettings, peers: Peers) -> Link:
    """The name is the one that unbound-control-setup puts in the server's certificate."""
    route = Route.for_flushes(cache)
    route = route._replace(transport="tls" if cache.tls_cert else "tcp", tls_name=cache.tls_name or "unbound")
    return peers.link(route, cache.timeout)


class UnboundDriver(Driver):
    """It asks what Unbound is before each batch, since that may have been restarted with other modules."""

    needs_repeat = walks = True

    def __init__(self, cache: CacheSettings, zones: KnownZones, peers: Peers) -> None:
        self._cache, self._zones = cache, zones
        self._channel = cache.address if isinstance(cache.address, Path) else _link_to(cache, peers)
        self._setup, self._sends_subnets = UnboundSetup(), False

    def _commands(self, batch: FlushBatch) -> list[str]:
        return commands_for(batch, self._setup, self._zones, MAX_HANDSHAKES if self._cache.tls_cert else math.inf)

    def describe(self, batch: FlushBatch) -> list[str]:
        return [command.replace("\n", " ") for command in self._commands(batch)]

    async def send(self, batch: FlushBatch) -> Receipt:
        if all(flush.incidental for flush in batch.flushes):
            return confirming(batch)
        try:
            await self._identify()
            for command in (commands := self._commands(batch)):
                if (reply := await self._ask(command)).split()[:1] != [b"ok"]:
                    raise _failure(command, reply)
            return confirming(batch, await self._why_partial(batch, commands))
        except ExchangeError as error:
            return Receipt(failure=FlushFailure.of_exchange(error, persistent="cachedb" in self._setup.modules))
        except FlushFailure as failure:
            return Receipt(failure=failure)

    async def _identify(self) -> None:
        reply = await self._ask("status", whole=True)
        if (setup := UnboundSetup.from_status(reply.decode("ascii", "replace"))) is None:
            raise _failure("status", reply)
        if setup != self._setup:
            options = _SUBNET_OPTIONS if "subnetcache" in setup.modules else ()
            self._sends_subnets = any([await self._option(name) not in ("", "no") for name in options])
        self._setup, self.software = setup, setup.to_text()

    async def _why_partial(self, batch: FlushBatch, commands: list[str]) -> str:
        scans = any(command.startswith("flush_zone") for command in commands)
        if "cachedb" in self._setup.modules:
            if self._setup.version < CACHEDB_FLUSHES:
                return "before version 1.23, Unbound cannot be relied on to flush its cachedb"
            if scans or any(flush.itemized for flush in batch.flushes):
                return "its cachedb can keep whole answers under other names, such as aliases"
        if self._sends_subnets:
            return "it sends client subnets, and no command flushes the answers that it keeps for them"
        if scans and await self._option("serve-expired") == "yes" and await self._option("serve-expired-ttl") == "0":
            return "with serve-expired and no serve-expired-ttl, it gives each answer in a flushed subtree once more"
        return ""

    async def _option(self, name: str) -> str:
        """Its first value, or nothing if this build lacks the option."""
        value = one_line(await self._ask(f"get_option {name}"))
        return "" if value.startswith("error") else value

    async def _ask(self, command: str, *, whole: bool = False) -> bytes:
        """The reply, or unless `whole`, enough to have its first line."""
        with self.round_trips.timing():
            return await self._exchange(command, whole=whole)

    async def _exchange(self, command: str, *, whole: bool) -> bytes:
        timeout = self._cache.timeout
        reply = b""
        stream = await open_channel(self._channel, timeout)
        try:
            with talking(timeout + WALK_TIME * command.startswith("flush_zone")):
                await stream.send_all(f"UBCT1 {command}\n".encode())
                while len(reply) < _KEPT_REPLY and (whole or b"\n" not in reply):
                    if not (chunk := await stream.receive_some(_KEPT_REPLY)):
                        break
                    reply += chunk
        finally:
            await hang_up(stream)
        return reply


def _failure(command: str, reply: bytes) -> FlushFailure:
    if not reply:
        return FlushFailure(CacheFault.UNREACHABLE, "it closed the connection without a reply: check the certificates")
    return FlushFailure(CacheFault.REFUSED, f"{command.split()[0]} failed: {one_line(reply)}")
