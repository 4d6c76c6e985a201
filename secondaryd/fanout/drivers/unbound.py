"""Unbound's remote control: one command a connection, over a Unix socket, mutual TLS or plain TCP."""

from dataclasses import replace
from pathlib import Path

import trio

from secondaryd.config.caches import CacheSettings
from secondaryd.fanout.drivers.base import Fault, FlushBatch, FlushFailure
from secondaryd.fanout.drivers.stock import WALK_TIME, CommandDriver, escaped, widened
from secondaryd.fanout.flush import Flush
from secondaryd.fanout.link import Link
from secondaryd.net.exchange import talking
from secondaryd.wire.constants import SOA
from secondaryd.wire.expire import Scope

MAX_SCANS = 16  # Each flush_zone walks Unbound's whole cache, so past this many one for the apex is kinder.
MAX_HANDSHAKES = 64  # Over TLS each command costs one, and the zone's next change waits for them all.
_MAX_REPLY = 1024


def _link_to(cache: CacheSettings) -> Link:
    """The name is the one that unbound-control-setup puts in the server's certificate."""
    return replace(
        Link.to_cache(cache), transport="tls" if cache.tls_cert else "tcp", tls_name=cache.tls_name or "unbound"
    )


class UnboundDriver(CommandDriver):
    def __init__(self, cache: CacheSettings) -> None:
        self._cache = cache
        self._link = None if isinstance(cache.address, Path) else _link_to(cache)

    def describe(self, batch: FlushBatch) -> list[str]:
        trees = list(dict.fromkeys(flush.name for flush in widened(batch) if flush.scope != Scope.RRSET))
        if len(trees) > MAX_SCANS:
            trees = [batch.origin]
        # flush_zone only marks entries as expired, and serve-expired would go on using them. flush_type deletes.
        exact = [flush for flush in batch.flushes if flush.scope == Scope.RRSET and not flush.incidental]
        if self._cache.tls_cert and len(exact) > MAX_HANDSHAKES:
            trees, exact = [batch.origin], []
        if trees and batch.soa and batch.origin not in trees:
            # An alias that ended in NODATA at a name that has vanished is cached with the SOA, and goes with it.
            exact.append(Flush(batch.origin, SOA))
        return [f"flush_zone {escaped(name)}" for name in trees] + [
            f"flush_type {escaped(flush.name)} TYPE{flush.rtype}" for flush in exact
        ]

    async def run(self, commands: list[str]) -> None:
        for command in commands:
            reply = await self._ask(command)
            if not reply:
                raise FlushFailure(
                    Fault.UNREACHABLE, "it closed the connection without a reply: check the certificates"
                )
            if reply.split()[0] != "ok":
                raise FlushFailure(Fault.REFUSED, f"{command.split()[0]} failed: {reply}")

    async def _ask(self, command: str) -> str:
        """The first line of the reply."""
        stream, reply = await self._connect(), b""
        try:
            with talking(self._cache.timeout + WALK_TIME * command.startswith("flush_zone")):
                await stream.send_all(f"UBCT1 {command}\n".encode())
                while (
                    b"\n" not in reply and len(reply) < _MAX_REPLY and (chunk := await stream.receive_some(_MAX_REPLY))
                ):
                    reply += chunk
        finally:
            await trio.aclose_forcefully(stream)
        return reply.partition(b"\n")[0].decode("ascii", "replace").strip()

    async def _connect(self) -> trio.abc.Stream:
        if self._link:
            return await self._link.open()
        with talking(self._cache.timeout):
            return await trio.open_unix_socket(str(self._cache.address))
