"""The OPT record of a response."""

from secondaryd.answer.cookies import Cookies
from secondaryd.answer.policy import Policy
from secondaryd.answer.query import Query
from secondaryd.answer.zone_view import ZoneView
from secondaryd.store.header import seconds_left
from secondaryd.wire.constants import (
    DO,
    OPT,
    OPTION_EDE,
    OPTION_EXPIRE,
    OPTION_KEEPALIVE,
    OPTION_NSID,
    OPTION_PADDING,
    OPTION_ZONEVERSION,
    PADDING_BLOCK,
)
from secondaryd.wire.name import label_count
from secondaryd.wire.writer import Writer

_ERROR_SIZE = 6  # An extended error comes only without records, so it needs no room beside them.


class OptWriter:
    """Set `zone` to the zone that answers, if one does, and `error` to an Extended DNS Error, or -1."""

    def __init__(self, policy: Policy, query: Query) -> None:
        self._query = query
        self._payload = policy.udp_payload
        self._nsid = policy.nsid
        self._gives_nsid = False
        self._keepalive = min(0xFFFF, int(policy.tcp_idle * 10))
        self.cookies = Cookies(policy.cookie_secret, policy.spare_cookie_secret) if policy.cookie_secret else None
        self.zone: ZoneView | None = None
        self.error = -1
        self.now = 0.0
        self.wall = 0

    def reserve(self, available: int) -> int:
        """The most that `write` needs for an answer, padding aside. The NSID is left out if only it does not fit."""
        query = self._query
        if not query.has_edns:
            return 0
        size = 11 + 8 * query.asks(OPTION_EXPIRE) + 10 * query.asks(OPTION_ZONEVERSION)
        size += 6 * query.asks(OPTION_KEEPALIVE) + (28 if query.cookie_size else 0)
        self._gives_nsid = query.asks(OPTION_NSID) and 0 < len(self._nsid) <= available - size - 4 - _ERROR_SIZE
        return size + (4 + len(self._nsid) if self._gives_nsid else 0)

    def write(self, writer: Writer, packet: bytes, source: bytes, rcode: int, stream: bool, pad_to: int) -> None:
        """`pad_to` is the largest size that padding may bring the message to."""
        query = self._query
        writer.u8(0)
        writer.u16(OPT)
        writer.u16(self._payload)
        writer.u16(rcode >> 4 << 8)
        writer.u16(DO if query.dnssec else 0)
        writer.u16(0)
        start = writer.size
        if query.cookie_size and self.cookies is not None:
            self.cookies.write(writer, packet, query.cookie_at, source, self.wall)
        if self.zone is not None:
            self._describe_zone(writer, self.zone)
        if self.error >= 0:
            writer.u32(OPTION_EDE << 16 | 2)
            writer.u16(self.error)
        if self._gives_nsid:
            writer.u32(OPTION_NSID << 16 | len(self._nsid))
            writer.put(self._nsid, 0, len(self._nsid))
        if query.asks(OPTION_KEEPALIVE) and stream:
            writer.u32(OPTION_KEEPALIVE << 16 | 2)
            writer.u16(self._keepalive)
        if query.asks(OPTION_PADDING) and writer.size + 4 <= pad_to:
            padding = min(-(writer.size + 4) % PADDING_BLOCK, pad_to - writer.size - 4)
            writer.u32(OPTION_PADDING << 16 | padding)
            writer.put(bytes(padding), 0, padding)
        writer.set_u16(start - 2, writer.size - start)

    def _describe_zone(self, writer: Writer, zone: ZoneView) -> None:
        if self._query.asks(OPTION_EXPIRE):
            writer.u32(OPTION_EXPIRE << 16 | 4)
            writer.u32(seconds_left(zone.deadline, zone.soa_expire(), self.now))
        if self._query.asks(OPTION_ZONEVERSION):
            writer.u32(OPTION_ZONEVERSION << 16 | 6)
            writer.u16(label_count(zone.origin) << 8)
            writer.u32(zone.serial())
