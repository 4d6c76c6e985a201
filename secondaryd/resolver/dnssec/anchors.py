"""Which names are validated, and from which keys."""

from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import DNSKEY, DS
from secondaryd.wire.name import ancestors
from secondaryd.wire.record import Record


class Anchors:
    """A negative anchor (RFC 7646) ends validation at its name, and an anchor further down starts it again."""

    def __init__(self, settings: Settings) -> None:
        self._negative = frozenset(name.lower() for name in settings.negative_trust_anchors)
        self._records: dict[bytes, set[Record]] = {}
        for record in settings.trust_anchors:
            if record.rtype in (DS, DNSKEY):
                self._records.setdefault(record.owner.lower(), set()).add(record._replace(ttl=0))
        self.zones = frozenset(self._records)

    def above(self, name: bytes) -> bytes | None:
        """The zone whose anchor the name is validated from, if it is validated."""
        if not self._records:
            return None
        for zone in ancestors(name):
            if zone in self._negative:
                return None
            if zone in self._records:
                return zone
        return None

    def reach(self, name: bytes) -> bool:
        """Whether any anchor, negative or not, makes the name's validation our decision."""
        return any(zone in self._records or zone in self._negative for zone in ancestors(name))

    def at(self, zone: bytes, rtype: int) -> list[bytes]:
        """The RDATA of a zone's anchors of one type."""
        return [record.rdata for record in self._records.get(zone, ()) if record.rtype == rtype]

    def changed(self, old: "Anchors") -> set[bytes]:
        zones = self._records.keys() | old._records.keys()
        return {zone for zone in zones if self._records.get(zone) != old._records.get(zone)} | (
            self._negative ^ old._negative
        )
