"""Chooses the NSEC (RFC 4035 §3.1.3) or NSEC3 (RFC 5155 §7.2) records that prove an answer."""

from secondaryd.answer.sections import Sections
from secondaryd.answer.zone_view import ZoneView, label_before
from secondaryd.wire.constants import NSEC, NSEC3
from secondaryd.wire.octets import cut


class Proofs:
    """The denial records of one response. In each method `name[at:]` is the closest encloser.

    `proven` holds the owners of the records chosen so far. `encloser` is the length of the closest provable encloser.
    """

    def __init__(self) -> None:
        self._unwritten: list[bytes] = []
        self.clear()

    def no_wildcard(self, zone: ZoneView, name: bytes, at: int) -> None:
        """The part of a denial that all names below the encloser share. `no_name` completes it."""
        if zone.parameters:
            at = self._provable_encloser(zone, name, at)
            self._add_hashed(zone.nsec3(b"\1*" + cut(name, at, len(name))))
        elif zone.uses_nsec:
            self._add(zone.nsec(b"\1*" + cut(name, at, len(name))))
        self.encloser = len(name) - at

    def no_name(self, zone: ZoneView, name: bytes, at: int) -> None:
        """Also for an answer from a wildcard."""
        if zone.parameters:
            self._add_hashed(zone.nsec3(cut(name, label_before(name, at), len(name))))
        elif zone.uses_nsec:
            self._add(zone.nsec(name))

    def no_type(self, zone: ZoneView, name: bytes) -> None:
        """Also for a delegation without DS."""
        if zone.parameters:
            found = zone.nsec3(name)
            if found[0]:
                self._add_hashed(found)
            elif len(name) > len(zone.origin):  # Opt-out has left the name out of the chain.
                self.no_name(zone, name, self._provable_encloser(zone, name, name[0] + 1))
        elif zone.uses_nsec:
            self._add(zone.nsec(name))

    def _provable_encloser(self, zone: ZoneView, name: bytes, at: int) -> int:
        found = zone.nsec3(cut(name, at, len(name)))
        while not found[0] and len(name) - at > len(zone.origin):
            at += name[at] + 1
            found = zone.nsec3(cut(name, at, len(name)))
        self._add_hashed(found)
        return at

    def _add(self, found: tuple[bytes, bytes] | None) -> None:
        if found is not None:
            self._choose(found[0], found[1])

    def _add_hashed(self, found: tuple[bool, bytes, bytes]) -> None:
        if found[2]:
            self._choose(found[1], found[2])

    def _choose(self, owner: bytes, node: bytes) -> None:
        if owner not in self.proven:
            self.proven += (owner,)
            self._unwritten.append(node)

    def write(self, zone: ZoneView, sections: Sections) -> None:
        """Write the records that have been chosen since the last call."""
        first = len(self.proven) - len(self._unwritten)
        for index in range(len(self._unwritten)):
            owner = self.proven[first + index]
            sections.rrset(owner, 0, self._unwritten[index], NSEC3 if zone.parameters else NSEC, True)
        self._unwritten.clear()

    def clear(self) -> None:
        self.proven: tuple[bytes, ...] = ()
        self.encloser = 0
        self._unwritten.clear()
