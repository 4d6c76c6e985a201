"""Which of our zones a name belongs to."""

from secondaryd.answer.node_cursor import NodeCursor
from secondaryd.answer.zone_view import ZoneView
from secondaryd.store.database import Txn
from secondaryd.wire.name import label_count
from secondaryd.wire.octets import cut

MAX_REMEMBERED_BYTES = 1 << 20
_VIEW_BYTES = 400


class ZoneIndex:
    """The zones in one view of the store. Opening one is cheap, so only a few are kept open, until the next commit."""

    def __init__(self, txn: Txn) -> None:
        self._header_of = txn.zones.cursor().get
        self._cursor = NodeCursor(txn.nodes.cursor())
        depths = txn.number(b"depths")
        self._depths = bytes([depths >> depth & 1 for depth in range(depths.bit_length())])
        self._views: dict[bytes, ZoneView] = {}
        self.origin = b""
        self.is_ours = False

    def find(self, name: bytes, at: int) -> ZoneView | None:
        """The deepest zone that holds `name[at:]`. With None and `is_ours`, zone `origin` has no version yet."""
        depth = label_count(name) - (1 if at else 0)
        while depth >= 0:
            if depth < len(self._depths) and self._depths[depth]:
                origin = cut(name, at, len(name))
                zone = self._views.get(origin)
                if zone is not None:
                    return zone
                stored = self._header_of(origin)
                if stored is not None:
                    self.is_ours = True
                    self.origin = origin
                    return self._open(origin, stored) if stored else None
            at += name[at] + 1
            depth -= 1
        self.is_ours = False
        return None

    def _open(self, origin: bytes, stored: bytes) -> ZoneView:
        cursor = self._cursor
        if cursor.bytes_kept > MAX_REMEMBERED_BYTES:
            self._views.clear()
            cursor.bytes_kept = 0
        zone = self._views[origin] = ZoneView(cursor, origin, stored)
        cursor.bytes_kept += _VIEW_BYTES + len(stored)
        return zone
