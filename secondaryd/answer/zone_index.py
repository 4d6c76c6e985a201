"""Which of our zones a name belongs to."""

from secondaryd.answer.zone_view import ZoneView
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.name import label_count
from secondaryd.wire.octets import cut

OPEN_ZONES = 32


class ZoneIndex:
    """The zones in one view of the store.

    Opening a zone costs less than finding it in a table too large for the processor's cache. So only a few stay
    open, each until another takes its slot, and a commit has little to make us forget.
    """

    def __init__(self, txn: Txn) -> None:
        self._headers = txn.key_cursor("zones")
        self._nodes = txn.key_cursor("nodes")
        depths = txn.number(b"depths")
        self._depths = bytes([depths >> depth & 1 for depth in range(depths.bit_length())])
        self._views: list[ZoneView | None] = [None] * OPEN_ZONES
        self._last: ZoneView | None = None
        self.origin = b""
        self.is_ours = False

    def find(self, name: bytes, at: int) -> ZoneView | None:
        """The deepest zone that holds `name[at:]`. With None and `is_ours`, zone `origin` has no version yet."""
        depth = label_count(name) - (1 if at else 0)
        while depth >= 0:
            if depth < len(self._depths) and self._depths[depth]:
                slot = _slot(name, at)
                zone = self._views[slot]
                if zone is not None and zone.is_at(name, at):
                    return self._turn_to(zone)
                origin = cut(name, at, len(name))
                stored = self._headers.get(origin)
                if stored is not None:
                    self.is_ours = True
                    self.origin = origin
                    if not stored:
                        return None
                    zone = self._views[slot] = ZoneView(self._nodes, origin, stored)
                    return self._turn_to(zone)
            at += name[at] + 1
            depth -= 1
        self.is_ours = False
        return None

    def _turn_to(self, zone: ZoneView) -> ZoneView:
        if self._last is not zone:
            if self._last is not None:
                self._last.drop_large_nodes()
            self._last = zone
        return zone


def _slot(name: bytes, at: int) -> int:
    """A collision costs one opening, so this hash need not be secret."""
    mixed = 0
    for i in range(at, len(name)):
        mixed = mixed * 31 + name[i] & 0xFFFFFF
    return (mixed ^ mixed >> 8 ^ mixed >> 16) & OPEN_ZONES - 1
