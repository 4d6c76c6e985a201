"""Chooses the NSEC (RFC 4035 §3.1.3) or NSEC3 (RFC 5155 §7.2) records that prove an answer."""

from secondaryd.answer.sections import Sections
from secondaryd.answer.zone_view import ZoneView, label_before
from secondaryd.wire.constants import NSEC, NSEC3
from secondaryd.wire.octets import cut

MAX_REMEMBERED = 1024
_MAX_REMEMBERED_NODE = 2048


class Proofs:
    """The denial records of one response. In each method `name[at:]` is the closest encloser.

    Enclosers and their wildcards recur in every denial of a flood, so their NSEC3 records are remembered.
    """

    def __init__(self) -> None:
        self._chosen: dict[bytes, bytes] = {}
        self._remembered: dict[bytes, tuple[bool, bytes, bytes]] = {}
        self._zone: ZoneView | None = None

    def no_name(self, zone: ZoneView, name: bytes, at: int) -> None:
        if zone.parameters:
            at = self._provable_encloser(zone, name, at)
            self._add_hashed(self._recurring(zone, b"\1*" + cut(name, at, len(name))))
        elif zone.uses_nsec:
            self._add(zone.nsec(name))
            self._add(zone.nsec(b"\1*" + cut(name, at, len(name))))

    def no_type(self, zone: ZoneView, name: bytes) -> None:
        """Also for a delegation without DS."""
        if zone.parameters:
            found = zone.nsec3(name)
            if found[0]:
                self._add_hashed(found)
            elif len(name) > len(zone.origin):  # Opt-out has left the name out of the chain.
                self._provable_encloser(zone, name, name[0] + 1)
        elif zone.uses_nsec:
            self._add(zone.nsec(name))

    def expansion(self, zone: ZoneView, name: bytes, at: int) -> None:
        """A wildcard was used because the name itself does not exist."""
        if zone.parameters:
            self._add_hashed(zone.nsec3(cut(name, label_before(name, at), len(name))))
        elif zone.uses_nsec:
            self._add(zone.nsec(name))

    def _provable_encloser(self, zone: ZoneView, name: bytes, at: int) -> int:
        found = self._recurring(zone, cut(name, at, len(name)))
        while not found[0] and len(name) - at > len(zone.origin):
            at += name[at] + 1
            found = self._recurring(zone, cut(name, at, len(name)))
        self._add_hashed(found)
        self.expansion(zone, name, at)
        return at

    def _recurring(self, zone: ZoneView, name: bytes) -> tuple[bool, bytes, bytes]:
        if zone is not self._zone or len(self._remembered) >= MAX_REMEMBERED:
            self._remembered.clear()
            self._zone = zone
        found = self._remembered.get(name)
        if found is None:
            found = zone.nsec3(name)
            if len(found[2]) <= _MAX_REMEMBERED_NODE:
                self._remembered[name] = found
        return found

    def _add(self, found: tuple[bytes, bytes] | None) -> None:
        if found is not None:
            self._chosen[found[0]] = found[1]

    def _add_hashed(self, found: tuple[bool, bytes, bytes]) -> None:
        if found[2]:
            self._chosen[found[1]] = found[2]

    def write(self, zone: ZoneView, sections: Sections) -> None:
        for owner, node in self._chosen.items():
            sections.rrset(owner, 0, node, NSEC3 if zone.parameters else NSEC, True)

    def clear(self) -> None:
        self._chosen.clear()
