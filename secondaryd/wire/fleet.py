"""The EDNS option in which one secondaryd tells another of a zone. docs/fleet-option.md is its specification.

It is empty in a request. In a reply it is a series of items: a byte for the kind, a byte for the length, and the value.
"""

import struct
from hashlib import sha256
from typing import NamedTuple

from secondaryd.wire.record import Malformed
from secondaryd.wire.serial import is_newer

MAX_OPTION = 512
MAX_AUTHOR = 63
MAX_STAMP = 1 << 62
_DIGEST = 1
_WORD = 2
_LOADING = 3
_SKIPPED = 4
_FOLLOWS = 5
_LISTINGS = 6
_LISTING = struct.Struct("!4s8s")
_WORD_HEAD = struct.Struct("!QBIQI")
_IS_ROLLBACK = 1
_IS_REUSED = 2


class Word(NamedTuple):
    """What an operator last said of a zone: that it is rolled back to a version, or released. The greater one wins.

    `stamp` is in milliseconds since 1970, but always above that of the word before. `serial` and `digest` name the
    restored version, and `undone` is the serial that it replaced. A release repeats those of the rollback that it ends.
    With `is_reused`, the serial has also stood for other content.
    """

    stamp: int
    is_rollback: bool
    is_reused: bool
    serial: int
    digest: int
    undone: int
    author: str

    def is_after(self, other: "Word | None") -> bool:
        return other is None or self > other

    def undoes(self, serial: int) -> bool:
        return is_newer(serial, self.serial) and not is_newer(serial, self.undone)

    def is_restored_in(self, serial: int, digest: int | None) -> bool:
        """Whether a server that shows this has the restored version."""
        return serial == self.serial and (not self.is_reused if digest is None else digest == self.digest)

    def is_followed_in(self, serial: int, theirs: "FleetOption", our_serial: int, our_digest: int) -> bool:
        """Whether a server that shows this has obeyed the word, and after a release, has caught up with us.

        A serial that the rollback undid may still stand for the bad version, so it counts only with our digest.
        """
        if self.is_rollback:
            return self.is_restored_in(serial, theirs.digest)
        if theirs.word and self.is_after(theirs.word):
            return False
        if serial != our_serial:
            return is_newer(serial, our_serial) and not self.undoes(serial)
        return not self.undoes(serial) if theirs.digest is None else theirs.digest == our_digest

    def to_wire(self) -> bytes:
        flags = (_IS_ROLLBACK if self.is_rollback else 0) | (_IS_REUSED if self.is_reused else 0)
        return _WORD_HEAD.pack(self.stamp, flags, self.serial, self.digest, self.undone) + self.author.encode()

    @staticmethod
    def from_wire(data: bytes) -> "Word":
        """Raises Malformed."""
        if not _WORD_HEAD.size < len(data) <= _WORD_HEAD.size + MAX_AUTHOR:
            raise Malformed(f"its word has {len(data)} bytes")
        stamp, flags, serial, digest, undone = _WORD_HEAD.unpack_from(data)
        author = data[_WORD_HEAD.size :].decode("latin-1")
        if stamp >= MAX_STAMP:
            raise Malformed("its word's stamp is too large")
        if author != as_author(author):
            raise Malformed("its word's author is not printable ASCII")
        return Word(stamp, bool(flags & _IS_ROLLBACK), bool(flags & _IS_REUSED), serial, digest, undone, author)


def as_author(name: str) -> str:
    return "".join(letter if " " <= letter <= "~" else "?" for letter in name[:MAX_AUTHOR]) or "?"


def next_stamp(before: Word | None, wall: float) -> int:
    """So a command wins over every word that its server has heard, however wrong the clocks are."""
    return max(int(wall * 1000), before.stamp + 1 if before else 0)


class Listing(NamedTuple):
    """A catalog that lists a zone, and the zone's label there, as hashes. The label changes with the zone's owner."""

    catalog: bytes
    label: bytes

    @staticmethod
    def of(catalog: bytes, label: bytes) -> "Listing":
        return Listing(sha256(catalog).digest()[:4], sha256(label).digest()[:8])


class FleetOption(NamedTuple):
    """`digest` is that of the version whose SOA record is in the reply. With a `fault`, it could not be read.

    A server that `is_loading` has no version yet, though nothing has failed. An IXFR that `has_skipped` passes over
    versions that other servers may have served. A server that `follows` takes the word of one of the zone's primaries.
    """

    digest: int | None = None
    word: Word | None = None
    fault: str | None = None
    is_loading: bool = False
    has_skipped: bool = False
    follows: bool = False
    listings: tuple[Listing, ...] = ()

    @property
    def is_from_secondaryd(self) -> bool:
        """No other software gives a digest."""
        return self.digest is not None

    def is_anothers(self, ours: Listing) -> bool:
        """Whether the server has the zone under another label of the same catalog."""
        return any(one.catalog == ours.catalog and one.label != ours.label for one in self.listings)

    def may_yet_hear(self, word: Word) -> bool:
        return self.follows and word.is_after(self.word)

    def to_wire(self) -> bytes:
        wire = b"" if self.digest is None else _item(_DIGEST, self.digest.to_bytes(8))
        if self.word:
            wire += _item(_WORD, self.word.to_wire())
        for kind, is_so in (_LOADING, self.is_loading), (_SKIPPED, self.has_skipped), (_FOLLOWS, self.follows):
            if is_so:
                wire += _item(kind, b"")
        if self.listings:
            wire += _item(_LISTINGS, b"".join(_LISTING.pack(*one) for one in self.listings))
        return wire

    @staticmethod
    def from_wire(data: bytes | None) -> "FleetOption":
        """It never raises: the option's code is for local use, so what cannot be read may be somebody else's."""
        if not data:
            return NOT_GIVEN
        try:
            items = _items(data)
            digest = items.get(_DIGEST)
            if digest is not None and len(digest) != 8:
                raise Malformed(f"its digest has {len(digest)} bytes")
            word = Word.from_wire(items[_WORD]) if _WORD in items else None
            listings = _listings_in(items[_LISTINGS]) if _LISTINGS in items else ()
        except Malformed as error:
            return FleetOption(fault=str(error))
        number = None if digest is None else int.from_bytes(digest)
        return FleetOption(number, word, None, _LOADING in items, _SKIPPED in items, _FOLLOWS in items, listings)


NOT_GIVEN = FleetOption()


def _listings_in(data: bytes) -> tuple[Listing, ...]:
    if len(data) % _LISTING.size:
        raise Malformed(f"its listings have {len(data)} bytes")
    return tuple(map(Listing._make, _LISTING.iter_unpack(data)))


def _item(kind: int, value: bytes) -> bytes:
    return bytes([kind, len(value)]) + value


def _items(data: bytes) -> dict[int, bytes]:
    if len(data) > MAX_OPTION:
        raise Malformed(f"it has over {MAX_OPTION} bytes")
    found = {}
    while data:
        if len(data) < 2 or len(data) < 2 + data[1]:
            raise Malformed("an item is cut short")
        if data[0] in found:
            raise Malformed(f"it has item {data[0]} twice")
        found[data[0]] = data[2 : 2 + data[1]]
        data = data[2 + data[1] :]
    return found
