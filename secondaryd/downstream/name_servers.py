"""Whom `notify_ns` tells: the servers in a zone's NS records, and their addresses."""

import ipaddress
from collections.abc import Hashable
from contextlib import suppress

from secondaryd.config.remotes import source_for
from secondaryd.config.schema import Remote, Server
from secondaryd.net.address import Endpoint
from secondaryd.net.hosts import reaches_listener, unpack_ip
from secondaryd.peers.host_names import FOR_NS_RECORDS, Found, HostAddresses, HostNames
from secondaryd.store.errors import NoVersion
from secondaryd.store.store import Store
from secondaryd.wire.constants import AAAA, NS, A
from secondaryd.wire.name import ROOT, ancestors, is_name, name_end
from secondaryd.wire.text import name_to_text

PORT = 53
MAX_SERVERS = 32
MAX_ADDRESSES = 8


class NameServers:
    """A name that the system's resolver is slow to answer delays only the NOTIFY to that server."""

    def __init__(self, store: Store, names: HostNames, server: Server) -> None:
        self._store = store
        self._names = names
        self._server = server

    def reconfigure(self, server: Server) -> None:
        self._server = server

    def of(self, origin: bytes) -> list[bytes]:
        """The zone's NS set, less the primary that its SOA names (RFC 1996 §2.1)."""
        try:
            with self._store.snapshot(origin) as snapshot:
                soa, apex = snapshot.header.soa_record.rdata, snapshot.at(origin)
        except NoVersion:
            return []
        names = {record.rdata.lower() for record in apex if record.rtype == NS}
        names -= {ROOT, soa[: name_end(soa, 0, len(soa))].lower()}
        return sorted(name for name in names if is_name(name))[:MAX_SERVERS]

    def find(self, name: bytes, asker: Hashable, found: Found) -> None:
        """Call `found`, now or later. An asker that is already waiting for the name is called only once."""
        if hosts := self._in_our_zones(name):
            found(HostAddresses(hosts))
        else:
            self._names.find(name_to_text(name), asker, found, FOR_NS_RECORDS)

    def targets(self, hosts: tuple[str, ...]) -> list[Remote]:
        """Those of a server's addresses that are one other machine's, or another server's on this one."""
        addresses = [Endpoint(host, PORT) for host in hosts[:MAX_ADDRESSES] if _is_unicast(host)]
        others = [address for address in addresses if not reaches_listener(address, self._server.listen)]
        return [Remote(str(address), address, source=source_for(address, self._server.source)) for address in others]

    def _in_our_zones(self, name: bytes) -> tuple[str, ...]:
        """From the deepest zone that has any, if only as glue."""
        for origin in ancestors(name):
            with suppress(NoVersion), self._store.snapshot(origin) as snapshot:
                records = snapshot.at(name) if snapshot.header.deadline > self._store.now() else []
                if found := [one.rdata for one in records if (one.rtype, len(one.rdata)) in ((A, 4), (AAAA, 16))]:
                    return tuple(map(unpack_ip, found))
        return ()


def _is_unicast(host: str) -> bool:
    address = ipaddress.ip_address(host)
    return not (address.is_unspecified or address.is_multicast or address.is_link_local or _is_reserved(address))


def _is_reserved(address: ipaddress.IPv4Address | ipaddress.IPv6Address) -> bool:
    """This takes in the broadcast address, and IPv4 addresses in IPv6 form."""
    return address.is_reserved and str(address) != "::1"
