"""Whether a zone's NSEC or NSEC3 chain is whole, and tells the truth about each name (RFC 4035 §2.3, 5155 §7.1)."""

import base64
from array import array
from bisect import bisect_right
from contextlib import suppress
from typing import NamedTuple

from secondaryd.content.errors import VerificationError
from secondaryd.content.verify.rrsets import Owner, RecordSource, owners
from secondaryd.wire.constants import DS, NSEC, NSEC3, NSEC3PARAM
from secondaryd.wire.dnssec import Hashing, types_in
from secondaryd.wire.name import ancestors, label_count, name_end, parent
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import name_to_text, type_to_text

MAX_ITERATIONS = 150
_HASH_SIZE = 20
_SHA1_NO_FLAGS = b"\1\0"


def chain_of(apex: Owner) -> "NsecChain | Nsec3Chain":
    """Give it each owner in order, then call `finish`. Any of them may raise VerificationError or Malformed."""
    parameters = nsec3_parameters(apex)
    return Nsec3Chain(apex.name, parameters) if parameters else NsecChain(apex.name)


def nsec3_parameters(apex: Owner) -> "Nsec3Parameters | None":
    rdata = next((rdata for rdata in apex.rdatas(NSEC3PARAM) if rdata.startswith(_SHA1_NO_FLAGS)), None)
    return Nsec3Parameters(apex.name, rdata) if rdata else None


def wrong_types(kind: str, name: bytes, types: frozenset[int]) -> VerificationError:
    listed = " ".join(map(type_to_text, sorted(types)[:20])) or "no types"
    return VerificationError(f"the {kind} record for {name_to_text(name)} should list {listed}")


def broken_nsec(*names: bytes) -> VerificationError:
    last, stated, real = map(name_to_text, names)
    return VerificationError(f"the NSEC chain is broken: {last} leads to {stated}, but the next name is {real}")


def broken_nsec3(*hashes: bytes) -> VerificationError:
    last, stated, real = map(_text, hashes)
    return VerificationError(f"the NSEC3 chain is broken: {last} leads to {stated}, but the next is {real}")


def next_name(owner: Owner) -> bytes:
    """Where an owner's NSEC record leads. It must have just one, which lists its types."""
    records = set(owner.rdatas(NSEC))
    if len(records) != 1:
        raise VerificationError(f"{name_to_text(owner.name)} has {'more than one' if records else 'no'} NSEC record")
    rdata = records.pop()
    if (end := name_end(rdata, 0, len(rdata))) < 0:
        raise Malformed("malformed NSEC record")
    if types_in(rdata[end:]) != (types := owner.listed_types()):
        raise wrong_types("NSEC", owner.name, types)
    return rdata[:end].lower()


class NsecChain:
    def __init__(self, origin: bytes) -> None:
        self._origin = self._last = self._next = origin

    def add(self, owner: Owner) -> None:
        if owner.listed_types():
            following = next_name(owner)
            self._expect(owner.name)
            self._last, self._next = owner.name, following

    def finish(self, records: RecordSource) -> None:
        self._expect(self._origin)

    def _expect(self, name: bytes) -> None:
        if name != self._next:
            raise broken_nsec(self._last, self._next, name)


class Nsec3Link(NamedTuple):
    """An NSEC3 record. `own` is the hash in its owner's name."""

    owner: bytes
    own: bytes
    next: bytes
    types: frozenset[int]
    opt_out: bool


class Nsec3Parameters:
    """Those of an NSEC3PARAM record."""

    def __init__(self, origin: bytes, rdata: bytes) -> None:
        self._origin, self._wire = origin, rdata[2:]
        if len(rdata) < 5 or len(rdata) != 5 + rdata[4]:
            raise Malformed("malformed NSEC3PARAM record")
        self.hashing = Hashing(rdata[5:], int.from_bytes(rdata[2:4]))
        if self.hashing.iterations > MAX_ITERATIONS:
            raise VerificationError(f"NSEC3 has {self.hashing.iterations} iterations; the most is {MAX_ITERATIONS}")

    def hashed_name(self, name: bytes) -> bytes:
        return b"\x20" + _text(self.hashing.of(name)).encode() + self._origin

    def links(self, owner: Owner) -> list[Nsec3Link]:
        """Records with other parameters belong to a chain that is being built or taken down."""
        ours = [one for one in set(owner.rdatas(NSEC3)) if one[:1] == b"\1" and one.startswith(self._wire, 2)]
        return [self._link(owner.name, rdata) for rdata in ours]

    def _link(self, name: bytes, rdata: bytes) -> Nsec3Link:
        own, reader = self._hash_in(name), Reader(rdata[2 + len(self._wire) :])
        following = reader.take(reader.take(1)[0])
        return Nsec3Link(name, own, following, types_in(reader.take(reader.remaining())), bool(rdata[1] & 1))

    def _hash_in(self, name: bytes) -> bytes:
        with suppress(ValueError):
            found = base64.b32hexdecode(name[1:33], casefold=True) if name[0] == 32 else b""
            if len(found) == _HASH_SIZE and parent(name) == self._origin:
                return found
        raise VerificationError(f"{name_to_text(name)} has an NSEC3 record, but is no hashed name")


class Nsec3Chain:
    """Keeps 30 bytes for each link, then goes through the zone again to find each name's own."""

    def __init__(self, origin: bytes, parameters: Nsec3Parameters) -> None:
        self._origin, self._parameters, self._hashing = origin, parameters, parameters.hashing
        self._hashes, self._types = bytearray(), array("q")
        self._opt_out, self._used = bytearray(), bytearray()
        self._next = b""

    def add(self, owner: Owner) -> None:
        for link in self._parameters.links(owner):
            self._expect(link.own)
            self._next = link.next
            self._hashes += link.own
            self._types.append(hash(link.types))
            self._opt_out.append(link.opt_out)
            self._used.append(False)

    def _expect(self, following: bytes) -> None:
        if self._hashes and following != self._next:
            raise broken_nsec3(self._hash_at(len(self._used) - 1), self._next, following)

    def _hash_at(self, index: int) -> bytes:
        return bytes(self._hashes[index * _HASH_SIZE : (index + 1) * _HASH_SIZE])

    def finish(self, records: RecordSource) -> None:
        if not self._hashes:
            raise VerificationError("no NSEC3 record has the parameters of the NSEC3PARAM record")
        self._expect(self._hash_at(0))
        path: dict[bytes, bool] = {}
        for owner in owners(self._origin, records):
            if types := owner.listed_types():
                path = self._follow(owner, types, path)
        if (spare := self._used.find(False)) >= 0:
            raise VerificationError(f"the NSEC3 record {_text(self._hash_at(spare))} is for no name in the zone")

    def _follow(self, owner: Owner, types: frozenset[int], earlier: dict[bytes, bool]) -> dict[bytes, bool]:
        """Whether each name from the apex down to the owner has a link. Those not met earlier are empty."""
        may_opt_out = owner.is_cut and DS not in types
        path, above = {}, True
        for name in ancestors(owner.name)[-1 - label_count(self._origin) :: -1]:
            linked = earlier.get(name)
            if linked is None:
                index, linked = self._find(name, types if name == owner.name else frozenset())
                may_opt_out = may_opt_out and bool(linked or not above or self._opt_out[index])
            if not (linked or may_opt_out):
                raise VerificationError(f"{name_to_text(name)} has no NSEC3 record")
            path[name] = above = linked
        return path

    def _find(self, name: bytes, types: frozenset[int]) -> tuple[int, bool]:
        """The link that matches or covers the name, and whether it matches."""
        hashed, count = self._hashing.of(name), len(self._used)
        index = (bisect_right(range(count), hashed, key=self._hash_at) - 1) % count
        if self._hash_at(index) != hashed:
            return index, False
        if self._types[index] != hash(types):
            raise wrong_types("NSEC3", name, types)
        self._used[index] = True
        return index, True


def _text(hashed: bytes) -> str:
    return base64.b32hexencode(hashed).decode().lower()
