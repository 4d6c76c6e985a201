"""Whether a zone's NSEC or NSEC3 chain is whole, and tells the truth about each name (RFC 4035 §2.3, 5155 §7.1)."""

import base64
from array import array
from bisect import bisect_right

from secondaryd.wire.constants import DS, NSEC, NSEC3, NSEC3PARAM
from secondaryd.wire.dnssec import Hashing, types_in
from secondaryd.wire.name import ancestors, label_count, name_end, parent
from secondaryd.wire.reader import Reader
from secondaryd.wire.record import Malformed
from secondaryd.wire.text import name_to_text, type_to_text
from secondaryd.zone.errors import VerificationError
from secondaryd.zone.verify.rrsets import Owner, RecordSource, owners

MAX_ITERATIONS = 150
_HASH_SIZE = 20
_SHA1_NO_FLAGS = b"\1\0"


def chain_of(apex: Owner) -> "NsecChain | Nsec3Chain":
    """Give it each owner in order, then call `finish`. Any of them may raise VerificationError or Malformed."""
    parameters = next((rdata for rdata in apex.rdatas(NSEC3PARAM) if rdata.startswith(_SHA1_NO_FLAGS)), None)
    return Nsec3Chain(apex.name, parameters) if parameters else NsecChain(apex.name)


def _wrong_types(kind: str, name: bytes, types: frozenset[int]) -> VerificationError:
    listed = " ".join(map(type_to_text, sorted(types)[:20])) or "no types"
    return VerificationError(f"the {kind} record for {name_to_text(name)} should list {listed}")


class NsecChain:
    def __init__(self, origin: bytes) -> None:
        self._origin = self._last = self._next = origin

    def add(self, owner: Owner) -> None:
        if not (types := owner.listed_types()):
            return
        records = set(owner.rdatas(NSEC))
        if len(records) != 1:
            count = "more than one" if records else "no"
            raise VerificationError(f"{name_to_text(owner.name)} has {count} NSEC record")
        self._expect(owner.name)
        rdata = records.pop()
        if (end := name_end(rdata, 0, len(rdata))) < 0:
            raise Malformed("malformed NSEC record")
        if types_in(rdata[end:]) != types:
            raise _wrong_types("NSEC", owner.name, types)
        self._last, self._next = owner.name, rdata[:end].lower()

    def finish(self, records: RecordSource) -> None:
        self._expect(self._origin)

    def _expect(self, name: bytes) -> None:
        if name != self._next:
            last, stated, real = map(name_to_text, (self._last, self._next, name))
            raise VerificationError(f"the NSEC chain is broken: {last} leads to {stated}, but the next name is {real}")


class Nsec3Chain:
    """Keeps 30 bytes for each link, then goes through the zone again to find each name's own."""

    def __init__(self, origin: bytes, parameters: bytes) -> None:
        self._origin, self._parameters = origin, parameters[2:]
        if len(parameters) < 5 or len(parameters) != 5 + parameters[4]:
            raise Malformed("malformed NSEC3PARAM record")
        self._hashing = Hashing(parameters[5:], int.from_bytes(parameters[2:4]))
        if self._hashing.iterations > MAX_ITERATIONS:
            raise VerificationError(f"NSEC3 has {self._hashing.iterations} iterations; the most is {MAX_ITERATIONS}")
        self._hashes, self._types = bytearray(), array("q")
        self._opt_out, self._used = bytearray(), bytearray()
        self._next = b""

    def add(self, owner: Owner) -> None:
        """Records with other parameters belong to a chain that is being built or taken down."""
        for rdata in set(owner.rdatas(NSEC3)):
            if rdata[:1] == b"\1" and rdata.startswith(self._parameters, 2):
                own = self._hash_in(owner.name)
                self._expect(own)
                reader = Reader(rdata[2 + len(self._parameters) :])
                self._next = reader.take(reader.take(1)[0])
                self._hashes += own
                self._types.append(hash(types_in(reader.take(reader.remaining()))))
                self._opt_out.append(rdata[1] & 1)
                self._used.append(False)

    def _hash_in(self, name: bytes) -> bytes:
        try:
            if name[0] == 32 and parent(name) == self._origin:
                return base64.b32hexdecode(name[1:33], casefold=True)
        except ValueError:
            pass
        raise VerificationError(f"{name_to_text(name)} has an NSEC3 record, but is no hashed name")

    def _expect(self, following: bytes) -> None:
        if self._hashes and following != self._next:
            last, stated, real = map(_text, (self._hash_at(len(self._used) - 1), self._next, following))
            raise VerificationError(f"the NSEC3 chain is broken: {last} leads to {stated}, but the next is {real}")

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
            raise _wrong_types("NSEC3", name, types)
        self._used[index] = True
        return index, True


def _text(hashed: bytes) -> str:
    return base64.b32hexencode(hashed).decode().lower()
