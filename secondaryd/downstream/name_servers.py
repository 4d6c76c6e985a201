"""Whom `notify_ns` tells: the servers in a zone's NS records, and their addresses."""

import ipaddress
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import NamedTuple

from secondaryd.config.remotes import source_for
from secondaryd.config.schema import Remote, Server
from secondaryd.errors import SecondarydError
from secondaryd.net.address import Endpoint
from secondaryd.net.hosts import is_local, unpack_ip
from secondaryd.peers.dialer import Dialer
from secondaryd.runtime.schedule import Job, Lane, Scheduler
from secondaryd.store.errors import NoVersion
from secondaryd.store.store import Store
from secondaryd.wire.constants import AAAA, NS, A
from secondaryd.wire.name import ROOT, ancestors, name_end
from secondaryd.wire.text import name_to_text

PORT = 53
MAX_SERVERS = 32
MAX_ADDRESSES = 8
MAX_REMEMBERED = 10_000
LOOKUPS_AT_ONCE = 16
REMEMBER_FOR = 300.0
REMEMBER_FAILURE_FOR = 10.0


class HostAddresses(NamedTuple):
    hosts: tuple[str, ...]
    error: str | None = None


Found = Callable[[HostAddresses], None]


class NameServers:
    """A name that the system's resolver is slow to answer delays only the NOTIFY to that server."""

    def __init__(self, store: Store, scheduler: Scheduler, dialer: Dialer, server: Server) -> None:
        self._store = store
        self._scheduler = scheduler
        self._dialer = dialer
        self._server = server
        self._lane = Lane(LOOKUPS_AT_ONCE)
        self._remembered: dict[bytes, tuple[float, HostAddresses]] = {}
        self._waiting: dict[bytes, dict[Hashable, Found]] = {}

    def reconfigure(self, server: Server) -> None:
        self._server = server
        self._remembered.clear()

    def of(self, origin: bytes) -> list[bytes]:
        """The zone's NS set, less the primary that its SOA names (RFC 1996 §2.1)."""
        try:
            with self._store.snapshot(origin) as snapshot:
                soa, apex = snapshot.header.soa_record.rdata, snapshot.at(origin)
        except NoVersion:
            return []
        names = {record.rdata.lower() for record in apex if record.rtype == NS}
        names -= {ROOT, soa[: name_end(soa, 0, len(soa))].lower()}
        return sorted(name for name in names if name_end(name, 0, len(name)) == len(name))[:MAX_SERVERS]

    def find(self, name: bytes, asker: Hashable, found: Found) -> None:
        """Call `found`, now or later. An asker that is already waiting for the name is called only once."""
        if hosts := self._in_our_zones(name):
            found(HostAddresses(hosts))
        elif (remembered := self._remembered.get(name)) and self._store.now() < remembered[0]:
            found(remembered[1])
        else:
            if name not in self._waiting:
                self._scheduler.soon(_HostLookup(name, self._dialer, self._lane, self._looked_up))
            self._waiting.setdefault(name, {})[asker] = found

    def targets(self, hosts: tuple[str, ...]) -> list[Remote]:
        """Those of a server's addresses that are one other machine's, or another server's on this one."""
        addresses = [Endpoint(host, PORT) for host in hosts[:MAX_ADDRESSES] if _is_unicast(host)]
        others = [address for address in addresses if not self._is_ours(address)]
        return [Remote(str(address), address, source=source_for(address, self._server.source)) for address in others]

    def _is_ours(self, address: Endpoint) -> bool:
        return any(
            ours == address or (ours.overlaps(address) and is_local(address.host)) for ours in self._server.listen
        )

    def _in_our_zones(self, name: bytes) -> tuple[str, ...]:
        """From the deepest zone that has any, if only as glue."""
        for origin in ancestors(name):
            with suppress(NoVersion), self._store.snapshot(origin) as snapshot:
                records = snapshot.at(name) if snapshot.header.deadline > self._store.now() else []
                if found := [one.rdata for one in records if (one.rtype, len(one.rdata)) in ((A, 4), (AAAA, 16))]:
                    return tuple(map(unpack_ip, found))
        return ()

    def _looked_up(self, name: bytes, addresses: HostAddresses) -> None:
        self._remembered.pop(name, None)
        if len(self._remembered) >= MAX_REMEMBERED:
            del self._remembered[next(iter(self._remembered))]
        lifetime = REMEMBER_FAILURE_FOR if addresses.error else REMEMBER_FOR
        self._remembered[name] = self._store.now() + lifetime, addresses
        for found in self._waiting.pop(name).values():
            found(addresses)


class _HostLookup(Job):
    def __init__(self, name: bytes, dialer: Dialer, lane: Lane, done: Callable[[bytes, HostAddresses], None]) -> None:
        super().__init__()
        self._name = name
        self._dialer = dialer
        self._lane = lane
        self._done = done

    def lane(self) -> Lane:
        return self._lane

    async def run(self) -> None:
        try:
            addresses = HostAddresses(await self._dialer.look_up(name_to_text(self._name)))
        except SecondarydError as error:
            addresses = HostAddresses((), f"cannot find its address: {error}")
        self._done(self._name, addresses)


def _is_unicast(host: str) -> bool:
    address = ipaddress.ip_address(host)
    return not (address.is_unspecified or address.is_multicast or address.is_link_local or _is_reserved(address))


def _is_reserved(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bool:
    """This takes in the broadcast address, and IPv4 addresses in IPv6 form."""
    return address.is_reserved and str(address) != "::1"
