"""Copying runs of bytes. Slices do it at some 80 ns a time, so `octets.pyx` does the same with checked memcpy."""

import struct


def _check(start: int, end: int, size: int) -> None:
    if not 0 <= start <= end <= size:
        raise IndexError("bytes out of range")


def cut(data: bytes, start: int, end: int) -> bytes:
    _check(start, end, len(data))
    return data[start:end]


def freeze(buffer: bytearray, start: int, end: int) -> bytes:
    _check(start, end, len(buffer))
    return bytes(buffer[start:end])


def paste(buffer: bytearray, at: int, data: bytes, start: int, end: int) -> int:
    """Write `data[start:end]` over `buffer[at:]`, and return where it ends."""
    _check(at, at + end - start, len(buffer))
    buffer[at : at + end - start] = cut(data, start, end)
    return at + end - start


def move(buffer: bytearray, at: int, source: bytearray, start: int, end: int) -> int:
    """`paste`, from another buffer."""
    return paste(buffer, at, freeze(source, start, end), 0, end - start)


def matches(buffer: bytearray, at: int, data: bytes, start: int, end: int) -> bool:
    """Whether `buffer[at:]` begins with `data[start:end]`."""
    _check(at, at + end - start, len(buffer))
    return buffer.startswith(cut(data, start, end), at)


def same(one: bytes, at: int, other: bytes, start: int, end: int) -> bool:
    """Whether `one[at:]` begins with `other[start:end]`. It need not be as long."""
    _check(0, at, len(one))
    return one.startswith(cut(other, start, end), at)


def int64_at(data: bytes, at: int) -> int:
    return int.from_bytes(cut(data, at, at + 8), signed=True)


def double_at(data: bytes, at: int) -> float:
    return float(struct.unpack("!d", cut(data, at, at + 8))[0])
