"""Questions to the kernel, through netlink(7). Unlike /sys, it always speaks of our own network namespace."""

import os
import socket
import struct

ROUTE = 0
GENERIC = 16

_HEADER = struct.Struct("=IHH8x")
_ATTRIBUTE = struct.Struct("=HH")
_REQUEST = 1
_DUMP = 0x300
_ERROR = 2
_DONE = 3
_KIND_BITS = 0x3FFF


def ask(protocol: int, kind: int, question: bytes, *, dump: bool = False) -> list[bytes]:
    """The body of the reply, or with `dump` of each of them. Raises OSError."""
    bodies: list[bytes] = []
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, protocol) as sock:
        flags = _REQUEST | _DUMP if dump else _REQUEST
        sock.send(_HEADER.pack(_HEADER.size + len(question), kind, flags) + question)
        while dump or not bodies:
            data = sock.recv(1 << 16)
            while data:
                size, reply_kind, _ = _HEADER.unpack_from(data)
                body = data[_HEADER.size : size]
                if reply_kind == _DONE:
                    return bodies
                if reply_kind == _ERROR:
                    code = -struct.unpack_from("=i", body)[0]
                    raise OSError(code, os.strerror(code))
                bodies.append(body)
                data = data[_padded(size) :]
    return bodies


def attribute(kind: int, value: bytes) -> bytes:
    size = _ATTRIBUTE.size + len(value)
    return (_ATTRIBUTE.pack(size, kind) + value).ljust(_padded(size), b"\0")


def attributes(data: bytes) -> dict[int, bytes]:
    found = {}
    while data:
        size, kind = _ATTRIBUTE.unpack_from(data)
        found[kind & _KIND_BITS] = data[_ATTRIBUTE.size : size]
        data = data[_padded(size) :]
    return found


def _padded(size: int) -> int:
    return size + 3 & ~3
