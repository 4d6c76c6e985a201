# cython: wraparound=False
"""Domain names as uncompressed wire-format bytes.

No length byte is a letter, so `name.lower()` is the canonical form.
"""

from secondaryd.wire.octets import freeze

ROOT = b"\0"


def name_end(data: bytes, at: int, end: int) -> int:
    """The offset after the uncompressed name at `at`, or -1 if there is no whole name before `end`."""
    end = min(end, at + 255)
    while at < end:
        length = data[at]
        if length == 0:
            return at + 1
        if length > 63:
            return -1
        at += length + 1
    return -1


def is_name(data: bytes) -> bool:
    """Whether the bytes are one whole name, and no more."""
    return name_end(data, 0, len(data)) == len(data)


def label_count(name: bytes) -> int:
    """The root has none."""
    at = count = 0
    while name[at]:
        at += name[at] + 1
        count += 1
    return count


def labels(name: bytes) -> list[bytes]:
    """Leftmost first, without the root."""
    found = []
    at = 0
    while name[at]:
        found.append(name[at + 1 : at + 1 + name[at]])
        at += name[at] + 1
    return found


def parent(name: bytes) -> bytes:
    """The root is its own parent."""
    return name[name[0] + 1 :] if name[0] else name


def ancestors(name: bytes) -> list[bytes]:
    """The name itself, then each name above it, ending with the root."""
    found = [name]
    while name[0]:
        name = parent(name)
        found.append(name)
    return found


def is_wildcard(name: bytes) -> bool:
    return name[0] == 1 and name[1] == 42


def fold(byte: int) -> int:
    """One byte in lower case."""
    return byte + 32 if 65 <= byte <= 90 else byte


def is_within(name: bytes, origin: bytes) -> bool:
    """Whether `name` is `origin` or lies below it, in any letter case."""
    start = len(name) - len(origin)
    at = 0
    while at < start:
        at += name[at] + 1
    if at != start:
        return False
    for i in range(len(origin)):  # noqa: SIM110 (a generator would not compile to a C loop)
        if fold(name[start + i]) != fold(origin[i]):
            return False
    return True


def write_key(key: bytearray, start: int, name: bytes, end: int) -> int:
    """Write the sort key of the labels in `name[:end]` at `key[start:]`, and return where it ends.

    Labels run from right to left, in lower case, each closed by a zero byte. Bytes 0 and 1 are escaped as 1,1 and
    1,2. So keys compare in DNSSEC canonical order, and a name's key is a prefix of exactly its descendants' keys.
    """
    stop = start + end
    for i in range(end):
        if name[i] < 2:
            stop += 1
    at = 0
    while at < end:
        if name[at] == 1:
            stop -= 1  # That was a length, which needs no escape.
        at += name[at] + 1
    out = stop
    at = 0
    while at < end:
        length = name[at]
        out -= 1
        key[out] = 0
        for i in range(at + length, at, -1):
            byte = name[i]
            out -= 1
            if byte < 2:
                key[out] = byte + 1
                out -= 1
                key[out] = 1
            else:
                key[out] = fold(byte)
        at += length + 1
    return stop


def sort_key(name: bytes) -> bytes:
    """See `write_key`. The root's key is empty."""
    key = bytearray(2 * len(name))
    return freeze(key, 0, write_key(key, 0, name, len(name) - 1))


def from_key(key: bytes, start: int, origin: bytes) -> bytes:
    """The name whose labels before `origin` have the sort key `key[start:]`."""
    end = len(key)
    size = end - start
    i = start
    while i < end:
        if key[i] == 1:
            size -= 1
            i += 1
        i += 1
    name = bytearray(size)
    while start < end:
        length = 0
        i = start
        while key[i]:
            i += 2 if key[i] == 1 else 1
            length += 1
        size -= length + 1
        name[size] = length
        for i in range(size + 1, size + 1 + length):
            if key[start] == 1:
                start += 1
                name[i] = key[start] - 1
            else:
                name[i] = key[start]
            start += 1
        start += 1
    return freeze(name, 0, len(name)) + origin
