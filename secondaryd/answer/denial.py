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
        self._tree: ZoneView | None = None

    def no_name(self, tree: ZoneView, name: bytes, at: int) -> None:
        if tree.parameters:
            at = self._provable_encloser(tree, name, at)
            self._add_hashed(self._recurring(tree, b"\1*" + cut(name, at, len(name))))
        elif tree.uses_nsec:
            self._add(tree.nsec(name))
            self._add(tree.nsec(b"\1*" + cut(name, at, len(name))))

    def no_type(self, tree: ZoneView, name: bytes) -> None:
        """Also for a delegation without DS."""
        if tree.parameters:
            found = tree.nsec3(name)
            if found[0]:
                self._add_hashed(found)
            elif len(name) > len(tree.origin):  # Opt-out has left the name out of the chain.
                self._provable_encloser(tree, name, name[0] + 1)
        elif tree.uses_nsec:
            self._add(tree.nsec(name))

    def expansion(self, tree: ZoneView, name: bytes, at: int) -> None:
        """A wildcard was used because the name itself does not exist."""
        if tree.parameters:
            self._add_hashed(tree.nsec3(cut(name, label_before(name, at), len(name))))
        elif tree.uses_nsec:
            self._add(tree.nsec(name))

    def _provable_encloser(self, tree: ZoneView, name: bytes, at: int) -> int:
        found = self._recurring(tree, cut(name, at, len(name)))
        while not found[0] and len(name) - at > len(tree.origin):
            at += name[at] + 1
            found = self._recurring(tree, cut(name, at, len(name)))
        self._add_hashed(found)
        self.expansion(tree, name, at)
        return at

    def _recurring(self, tree: ZoneView, name: bytes) -> tuple[bool, bytes, bytes]:
        if tree is not self._tree or len(self._remembered) >= MAX_REMEMBERED:
            self._remembered.clear()
            self._tree = tree
        found = self._remembered.get(name)
        if found is None:
            found = tree.nsec3(name)
            if len(found[2]) <= _MAX_REMEMBERED_NODE:
                self._remembered[name] = found
        return found

    def _add(self, found: tuple[bytes, bytes] | None) -> None:
        if found is not None:
            self._chosen[found[0]] = found[1]

    def _add_hashed(self, found: tuple[bool, bytes, bytes]) -> None:
        if found[2]:
            self._chosen[found[1]] = found[2]

    def write(self, tree: ZoneView, sections: Sections) -> None:
        for owner, node in self._chosen.items():
            sections.rrset(owner, 0, node, NSEC3 if tree.parameters else NSEC, True)

    def clear(self) -> None:
        self._chosen.clear()
