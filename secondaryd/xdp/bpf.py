"""The commands of bpf(2) that we use. Each raises OSError.

Making a map, loading a program and attaching it take privileges. Changing a map takes only its descriptor.
"""

import ctypes
import os
import struct
import sys
from contextlib import suppress

HASH = 1
SOCKETS = 17  # BPF_MAP_TYPE_XSKMAP

_SYSTEM_CALLS = {"x86_64": 321, "aarch64": 280, "riscv64": 280, "ppc64le": 361}
_MAP_CREATE = 0
_MAP_UPDATE = 2
_MAP_DELETE = 3
_MAP_NEXT_KEY = 4
_PROGRAM_LOAD = 5
_OBJECT_INFO = 15
_LINK_CREATE = 28
_XDP_PROGRAM = 6
_XDP_HOOK = 37
_IN_DRIVER = 4  # XDP_FLAGS_DRV_MODE
_NAME = b"secondaryd"

_libc = ctypes.CDLL(None, use_errno=True)


def is_supported() -> bool:
    return os.uname().machine in _SYSTEM_CALLS and sys.maxsize > 1 << 32


def create_map(kind: int, key_size: int, entries: int) -> int:
    """Returns its descriptor. Its values have four bytes."""
    return _call(_MAP_CREATE, struct.pack("=4I12x16s", kind, key_size, 4, entries, _NAME))


def put(table: int, key: bytes, value: int) -> None:
    packed = struct.pack("=I", value)
    _call(_MAP_UPDATE, struct.pack("=I4x3Q", table, address_of(key), address_of(packed), 0))


def delete(table: int, key: bytes) -> None:
    with suppress(FileNotFoundError):
        _call(_MAP_DELETE, struct.pack("=I4xQ", table, address_of(key)))


def keys(table: int, key_size: int) -> set[bytes]:
    found: set[bytes] = set()
    key = ctypes.create_string_buffer(key_size)
    with suppress(FileNotFoundError):  # There is no next key.
        while True:
            previous = ctypes.addressof(key) if found else 0
            _call(_MAP_NEXT_KEY, struct.pack("=I4x2Q", table, previous, ctypes.addressof(key)))
            found.add(key.raw)
    return found


def load(code: bytes, licence: bytes) -> int:
    """Returns the descriptor of an XDP program."""
    fields = _XDP_PROGRAM, len(code) // 8, address_of(code), address_of(licence), _NAME, _XDP_HOOK
    return _call(_PROGRAM_LOAD, struct.pack("=2I2Q24x16s4xI", *fields))


def attach(program: int, interface: int) -> int:
    """Returns the descriptor of a link. The program stays attached until the last copy of that is closed."""
    return _call(_LINK_CREATE, struct.pack("=4I", program, interface, _XDP_HOOK, _IN_DRIVER))


def attached_to(link: int) -> int:
    """The index of a link's interface, or 0 if that is gone."""
    info = (ctypes.c_uint32 * 6)()
    _call(_OBJECT_INFO, struct.pack("=2IQ", link, ctypes.sizeof(info), ctypes.addressof(info)))
    return int(info[4])


def address_of(data: bytes) -> int:
    """Where the bytes lie, for as long as the caller keeps them."""
    return ctypes.cast(ctypes.c_char_p(data), ctypes.c_void_p).value or 0


def _call(command: int, attributes: bytes) -> int:
    number = _SYSTEM_CALLS[os.uname().machine]
    buffer = ctypes.create_string_buffer(attributes, 256)  # The kernel may write to fields after ours.
    result: int = _libc.syscall(ctypes.c_long(number), ctypes.c_long(command), buffer, ctypes.c_long(len(buffer)))
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
