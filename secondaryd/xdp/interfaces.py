"""What the kernel says of network interfaces and addresses. Each function raises OSError."""

import ctypes
import errno
import fcntl
import socket
import struct
import sys
from typing import NamedTuple

from secondaryd.xdp import netlink

_GET_LINK = 18
_GET_ADDRESS = 22
_LINK = struct.Struct("=2xHi8x")  # struct ifinfomsg: the kind of hardware, and the index
_ADDRESS = struct.Struct("=2xB5x")  # struct ifaddrmsg: the flags
_ETHERNET = 1
_TENTATIVE = 0x40
_IFLA_ADDRESS = 1
_IFLA_IFNAME = 3
_IFLA_MTU = 4
_IFLA_LINK = 5
_IFLA_LINKINFO = 18
_IFLA_INFO_KIND = 1
_IFLA_XDP = 43
_IFLA_XDP_ATTACHED = 2
_IFA_ADDRESS = 1
_IFA_LOCAL = 2

_FAMILIES = 16  # The generic family that names the others
_GET_FAMILY = b"\3\1\0\0"
_GET_DEVICE = b"\1\1\0\0"
_FAMILY_ID = 1
_FAMILY_NAME = 2
_DEVICE_INDEX = 1
_DEVICE_XDP_FEATURES = 3
_BASIC_AND_REDIRECT = 3

_SIOCETHTOOL = 0x8946
_GET_FLAGS = 0x25
_GET_CHANNELS = 0x3C
_STRIPS_VLAN_TAGS = 1 << 8


class Interface(NamedTuple):
    """One that is made again has another `number`. `mac` is empty unless it is Ethernet."""

    name: str
    number: int
    mac: bytes
    mtu: int
    has_program: bool


def find(name: str) -> Interface | None:
    question = bytes(_LINK.size) + netlink.attribute(_IFLA_IFNAME, name.encode() + b"\0")
    try:
        [body] = netlink.ask(netlink.ROUTE, _GET_LINK, question)
    except OSError as error:
        if error.errno == errno.ENODEV:
            return None
        raise
    hardware, number = _LINK.unpack_from(body)
    facts = netlink.attributes(body[_LINK.size :])
    mac = facts[_IFLA_ADDRESS] if hardware == _ETHERNET else b""
    attached = netlink.attributes(facts.get(_IFLA_XDP, b"")).get(_IFLA_XDP_ATTACHED, b"")
    return Interface(name, number, mac, _number(facts[_IFLA_MTU]), any(attached))


def local_addresses() -> set[bytes]:
    """The addresses that are in use on any interface, packed."""
    found = set()
    for body in netlink.ask(netlink.ROUTE, _GET_ADDRESS, bytes(_ADDRESS.size), dump=True):
        facts = netlink.attributes(body[_ADDRESS.size :])
        if not _ADDRESS.unpack_from(body)[0] & _TENTATIVE:
            found.add(facts.get(_IFA_LOCAL) or facts.get(_IFA_ADDRESS, b""))
    return {address for address in found if len(address) in (4, 16)}


def vlans_on(interface: Interface) -> list[str]:
    names = []
    for body in netlink.ask(netlink.ROUTE, _GET_LINK, bytes(_LINK.size), dump=True):
        if b"vlan\0" not in body:  # This is asked each second, and there may be thousands of interfaces.
            continue
        facts = netlink.attributes(body[_LINK.size :])
        kind = netlink.attributes(facts.get(_IFLA_LINKINFO, b"")).get(_IFLA_INFO_KIND)
        if kind == b"vlan\0" and _number(facts.get(_IFLA_LINK, b"")) == interface.number:
            names.append(facts[_IFLA_IFNAME].rstrip(b"\0").decode(errors="replace"))
    return names


def driver_has_xdp(interface: Interface) -> bool:
    """Whether it can run a program, and give frames to a socket."""
    question = _GET_FAMILY + netlink.attribute(_FAMILY_NAME, b"netdev\0")
    [body] = netlink.ask(netlink.GENERIC, _FAMILIES, question)
    family = _number(netlink.attributes(body[len(_GET_FAMILY) :])[_FAMILY_ID])
    question = _GET_DEVICE + netlink.attribute(_DEVICE_INDEX, struct.pack("=I", interface.number))
    [body] = netlink.ask(netlink.GENERIC, family, question)
    features = _number(netlink.attributes(body[len(_GET_DEVICE) :])[_DEVICE_XDP_FEATURES])
    return features & _BASIC_AND_REDIRECT == _BASIC_AND_REDIRECT


def queue_count(interface: Interface) -> int:
    """How many queues can both receive and send."""
    receiving, sending, _, combined = _ethtool(interface, _GET_CHANNELS, 8)[4:]
    return max(1, combined + min(receiving, sending))


def strips_vlan_tags(interface: Interface) -> bool:
    return bool(_ethtool(interface, _GET_FLAGS, 1)[0] & _STRIPS_VLAN_TAGS)


def _ethtool(interface: Interface, command: int, words: int) -> list[int]:
    """The words of the answer. All are 0 if the driver has none."""
    buffer = (ctypes.c_uint32 * (1 + words))(command)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        try:
            fcntl.ioctl(sock, _SIOCETHTOOL, struct.pack("16sP16x", interface.name.encode(), ctypes.addressof(buffer)))
        except OSError as error:
            if error.errno != errno.EOPNOTSUPP:
                raise
    return list(buffer)[1:]


def _number(value: bytes) -> int:
    return int.from_bytes(value, sys.byteorder)
