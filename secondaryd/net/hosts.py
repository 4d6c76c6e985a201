"""Addresses as the kernel takes and gives them. A link-local one keeps its interface in every form (RFC 4007).

As text it is "fe80::1%eth0". Packed, the interface's index follows the 16 bytes of the address.
"""

import errno
import socket
from collections.abc import Collection
from typing import Any

from secondaryd.net.address import Endpoint, interface_of, unscoped


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def interface_index(interface: str) -> int:
    """The index of an interface that is given by name or number; 0 if there is no such interface now."""
    try:
        if interface.isascii() and interface.isdigit():
            interface = socket.if_indextoname(int(interface))
        return socket.if_nametoindex(interface) if interface else 0
    except (OSError, ValueError, OverflowError):
        return 0


def socket_address(host: str, port: int) -> tuple[Any, ...]:
    """For bind, connect and sendto, which would drop the interface from text. Raises OSError."""
    if not (interface := interface_of(host)):
        return host, port
    if not (index := interface_index(interface)):
        raise OSError(errno.ENODEV, f"there is no interface {interface}")
    return unscoped(host), port, 0, index


def host_of(address: tuple[Any, ...]) -> str:
    """The host in what accept or recvmsg gave."""
    host: str = address[0]
    return _scoped(host, address[3]) if len(address) == 4 and address[3] else host


def is_same_host(configured: str, seen: str) -> bool:
    """A link-local address that is configured without an interface matches on any link."""
    if "%" not in configured and "%" not in seen:
        return configured == seen
    return unscoped(configured) == unscoped(seen) and is_on_link(seen, interface_of(configured))


def is_on_link(host: str, interface: str) -> bool:
    """Whether a host was seen on an interface. Every host is, if `interface` is empty."""
    return not interface or 0 != interface_index(interface) == interface_index(interface_of(host))


def is_local(host: str) -> bool:
    """Whether an address is this machine's: we would send to it from itself, or from loopback."""
    return _source_towards(host) in (unscoped(host), "127.0.0.1")


def reaches_listener(address: Endpoint, listeners: Collection[Endpoint]) -> bool:
    """Whether what is sent to an address comes to one of these. A wildcard takes in all this machine's addresses."""
    if address in listeners:
        return True
    return not address.is_named and any(map(address.overlaps, listeners)) and is_local(address.host)


def has_route(host: str) -> bool:
    return _source_towards(host) is not None


def _source_towards(host: str) -> str | None:
    """The address from which the kernel would send there. Nothing is sent."""
    try:
        with socket.socket(family_of(host), socket.SOCK_DGRAM) as sock:
            sock.connect(socket_address(host, 53))
            return str(sock.getsockname()[0])
    except OSError:
        return None


def pack_ip(host: str) -> bytes:
    """An address as 4 or 16 bytes, or 20 with an interface."""
    address, _, interface = host.partition("%")
    packed = socket.inet_pton(family_of(host), address)
    return packed + interface_index(interface).to_bytes(4) if interface else packed


def unpack_ip(packed: bytes) -> str:
    host = socket.inet_ntop(socket.AF_INET if len(packed) == 4 else socket.AF_INET6, packed[:16])
    return _scoped(host, int.from_bytes(packed[16:])) if len(packed) > 16 else host


def source_of(packed: bytes) -> bytes:
    """The part of an address by which connections are counted. One IPv6 client has a whole /64."""
    return packed[:8] + packed[16:]


def _scoped(host: str, index: int) -> str:
    try:
        return f"{host}%{socket.if_indextoname(index)}"
    except OSError:  # The interface has just gone.
        return f"{host}%{index}"
