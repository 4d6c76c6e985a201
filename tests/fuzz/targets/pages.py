"""Any bytes as the pages of the store's file, into the cursor that searches them with raw pointers."""

import mmap
import os
import struct
from contextlib import suppress

import lmdb

from secondaryd.store.lmdb.page_reader import pages
from tests.fuzz.base import Base, join

PAGE = 512
BRANCH, LEAF = 1, 2
LONG_VALUE = 1


def _page(kind, nodes):
    """Each node is its three numbers, its key and its value."""
    offsets = b""
    content = b""
    for low, high, flags, key, value in nodes:
        content = struct.pack("=4H", low, high, flags, len(key)) + key + value + content
        offsets += struct.pack("=H", PAGE - len(content))
    return (struct.pack("=10x2H2x", kind, 16 + len(offsets)) + offsets).ljust(PAGE - len(content), b"\0") + content


def _leaf(*keys):
    return _page(LEAF, [(2, 0, 0, key, b"va") for key in keys])


def _branch(*children):
    return _page(BRANCH, [(number, 0, 0, key, b"") for key, number in children])


class Target(Base):
    """The mode is the root, and the first piece is the file. The others are keys to look for.

    AddressSanitizer cannot see into a map. But this one is longer than its file, so a read past the end is fatal.
    """

    reads = "store/lmdb/pages"

    async def prepare(self):
        self.file = os.memfd_create("pages")
        self.cleanup.callback(os.close, self.file)
        self.mapping = pages and pages.Mapping(self.file, 2 * mmap.PAGESIZE)
        long_keys = [b"k" * 20 + bytes([number]) for number in range(12)]
        long_value = _page(LEAF, [(600, 0, LONG_VALUE, b"z", struct.pack("=Q", 5))])
        tree = _branch((b"", 1), (b"z", 4)), _branch((b"", 2), (b"k", 3)), _leaf(b"a", b"b"), _leaf(*long_keys)
        self.seeds = [
            join(0, b"".join(tree) + long_value + bytes(2 * PAGE), b"a", b"c", long_keys[5], b"y", b"z", b"zz"),
            join(0, _leaf(b"a", b"ab", b"abcdefghi"), b"", b"ab", b"abcdefghij"),
        ]

    def feed(self, mode, pieces):
        if not pages:
            return
        os.pwrite(self.file, pieces[0].ljust(mmap.PAGESIZE, b"\0")[: mmap.PAGESIZE], 0)
        cursor = pages.PageCursor(self.mapping, mmap.PAGESIZE, PAGE, mode & 15)
        for key in pieces[1:9]:
            with suppress(lmdb.CorruptedError):
                if (value := cursor.get(key)) is not None:
                    assert len(value) < mmap.PAGESIZE
            for move in cursor.at_or_after, cursor.at_or_before:
                with suppress(lmdb.CorruptedError):
                    if move(key):
                        cursor.value()
            with suppress(lmdb.CorruptedError):
                cursor.rows(key, key[:1], 2000)
