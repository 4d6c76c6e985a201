"""A packet in, the bytes of its response out."""

from array import array

from secondaryd.answer.access import ANONYMOUS, Credentials, QueryAccess, access_in
from secondaryd.answer.codes import (
    COUNT_BYTES_IN,
    COUNT_BYTES_OUT,
    COUNT_DROPPED,
    COUNT_IPV6,
    COUNT_LIMITED,
    COUNT_TCP,
    COUNT_TRUNCATED,
    COUNT_TYPES,
    COUNT_UDP,
    COUNTED_TYPES,
    COUNTERS,
    CUT,
    DROP,
    FOR_MAIN,
)
from secondaryd.answer.identity import texts_by_name
from secondaryd.answer.lookup import ZoneLookup
from secondaryd.answer.options import OptWriter
from secondaryd.answer.policy import Policy
from secondaryd.answer.query import Query, u16
from secondaryd.answer.ratelimit import RateLimiter
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.answer.rotation import Rotation, rotation_in
from secondaryd.answer.sections import Sections
from secondaryd.answer.signing import KeyFields, QuerySigner
from secondaryd.answer.templates import MAX_TEMPLATE_BYTES, Templates
from secondaryd.answer.zone_counts import ZoneCounts
from secondaryd.answer.zone_index import ZoneIndex
from secondaryd.answer.zone_view import ZoneView
from secondaryd.store.leases import Leases
from secondaryd.store.lmdb.transaction import Txn
from secondaryd.wire.constants import (
    AA,
    ANY,
    AXFR,
    BADCOOKIE,
    BADVERS,
    CD,
    CH,
    CLASS_ANY,
    DS,
    FORMERR,
    HEADER_SIZE,
    IN,
    IXFR,
    MAX_MESSAGE,
    NOERROR,
    NOTIFY,
    NOTIMP,
    OPCODE_MASK,
    OPTION_EXPIRE,
    QR,
    RD,
    REFUSED,
    SERVFAIL,
    SOA,
    TC,
    TXT,
    UPDATE,
)
from secondaryd.wire.ede import (
    EDE_INVALID_DATA,
    EDE_NOT_AUTHORITATIVE,
    EDE_NOT_READY,
    EDE_NOT_SUPPORTED,
    EDE_PROHIBITED,
)
from secondaryd.wire.rdata import is_meta
from secondaryd.wire.writer import Writer


class Responder:
    """Call `read_from` and `set_time` before `respond`, and again whenever they are out of date."""

    def __init__(
        self,
        policy: Policy,
        counters: memoryview | None = None,
        limiter: RateLimiter | None = None,
        cache: ResponseCache | None = None,
        zone_counts: ZoneCounts | None = None,
    ) -> None:
        self.writer = Writer()
        self._payload = policy.udp_payload
        self._forwards_updates = policy.forwards_updates
        self._counters = memoryview(array("q", bytes(8 * COUNTERS))) if counters is None else counters
        self._limiter = limiter
        self._cache = cache
        self._zone_counts = zone_counts
        self._query = Query()
        self._sections = Sections(self.writer)
        self._lookup = ZoneLookup(self._sections, Templates(self._sections, 0 if cache is None else MAX_TEMPLATE_BYTES))
        self._options = OptWriter(policy, self._query)
        self._index: ZoneIndex | None = None
        self._signer: QuerySigner | None = None
        self._access: QueryAccess | None = None
        self._rotation: Rotation | None = None
        self._leases: Leases | None = None
        self._credentials = ANONYMOUS
        self._texts = texts_by_name(policy)

    def use_keys(self, keys: tuple[KeyFields, ...]) -> None:
        """From now on, answer the queries that are signed with these TSIG keys."""
        self._signer = QuerySigner(keys) if keys else None

    def read_from(self, txn: Txn) -> None:
        self._index = ZoneIndex(txn)
        self._options.zone = None  # It would keep the space of a file that a compact copy has replaced.
        self._access = access_in(txn)
        self._rotation = rotation_in(txn)
        self._leases = txn.leases

    def set_time(self, now: float, wall: float) -> None:
        """`now` is on the store's clock, and `wall` in seconds since 1970."""
        self._options.now = now
        self._options.wall = int(wall)

    def respond(
        self, packet: bytes, source: bytes, stream: bool, encrypted: bool = False, credentials: Credentials = ANONYMOUS
    ) -> int:
        """Leave the response in `writer`, and return its size, or DROP.

        It returns FOR_MAIN for what needs access lists: NOTIFY, transfers and SOA queries with the fleet option.
        So it does for signatures that do not pass.
        """
        self._credentials = credentials
        if len(packet) < HEADER_SIZE or u16(packet, 2) & QR:
            self._counters[COUNT_DROPPED] += 1
            return DROP
        query = self._query
        if not query.read(packet):
            return self._complete(packet, source, stream, 0, False, FORMERR)
        opcode = query.flags >> 11 & 15
        if opcode == UPDATE and self._forwards_updates:
            return FOR_MAIN
        if query.asks_fleet and query.qtype == SOA and not opcode:
            return FOR_MAIN
        if query.signature_at:
            is_plain_query = not opcode and query.qtype not in (AXFR, IXFR)
            return self._respond_signed(packet, source, stream, encrypted) if is_plain_query else FOR_MAIN
        if opcode == NOTIFY and not query.version:
            return FOR_MAIN
        if not opcode and not query.version and query.qtype in (AXFR, IXFR):
            self._options.zone = None
            if stream or self._limiter is None or self._within_rate(self._limiter, packet, source, REFUSED):
                return FOR_MAIN
            return DROP
        return self._complete(packet, source, stream, 0, encrypted, NOERROR)

    def _respond_signed(self, packet: bytes, source: bytes, stream: bool, encrypted: bool) -> int:
        signer, now = self._signer, self._options.wall
        if signer is None:
            return FOR_MAIN
        reserve = signer.verify(packet, self._query.signature_at, now)
        if not reserve:
            return FOR_MAIN
        assert signer.key is not None
        self._credentials = signer.key.name, self._credentials[1]
        size = self._complete(packet, source, stream, reserve, encrypted, NOERROR)
        if size <= 0:
            return size
        signer.sign(self.writer, now)
        return self.writer.size

    def respond_in_main(
        self,
        packet: bytes,
        source: bytes,
        stream: bool,
        reserve: int,
        padded: bool,
        credentials: Credentials = ANONYMOUS,
    ) -> int:
        """Answer a query whose signature, if any, has been verified, leaving `reserve` bytes for ours."""
        rcode = NOERROR if self._query.read(packet) else FORMERR
        self._credentials = credentials
        return self._complete(packet, source, stream, reserve, padded, rcode)

    def fail(self, packet: bytes, source: bytes, stream: bool) -> int:
        """Answer SERVFAIL to the query on which `respond` has just raised."""
        return self._complete(packet, source, stream, 0, False, SERVFAIL)

    def _complete(self, packet: bytes, source: bytes, stream: bool, reserve: int, padded: bool, rcode: int) -> int:
        query = self._query
        writer = self.writer
        limit = (MAX_MESSAGE if stream else max(512, min(query.payload, self._payload))) - reserve
        self._begin(limit - self._options.reserve(limit - HEADER_SIZE - len(query.name) - 4))
        question_end = writer.size
        if rcode == NOERROR:
            rcode = self._answer(packet, source)
        truncated = self._sections.full
        is_anonymous = not stream and not reserve  # A connection or a signature shows who is asking.
        if self._limiter is not None and is_anonymous and not self._within_rate(self._limiter, packet, source, rcode):
            if not self._limiter.slips:
                return DROP
            truncated = True
        lookup = self._lookup
        if truncated:
            writer.rewind(question_end)
            lookup.answers = lookup.authorities = lookup.additionals = 0
            self._counters[COUNT_TRUNCATED] += 1
        if query.has_edns:
            self._options.write(writer, packet, source, rcode, stream, limit if padded else 0)
        self._write_head(packet, rcode, truncated)
        if self._rotation is not None and lookup.answers > 1 and self._options.zone is not None:
            self._rotation.apply(self._options.zone.origin, writer, stream)
        self.count(rcode, query.qtype, len(packet), len(source), stream)
        return writer.size

    def count(self, rcode: int, qtype: int, query_size: int, source_size: int, stream: bool) -> None:
        """Count the response that is in `writer`."""
        self._counters[COUNT_TCP if stream else COUNT_UDP] += 1
        self._counters[rcode] += 1
        self._counters[COUNT_TYPES + _type_slot(qtype)] += 1
        self._counters[COUNT_BYTES_IN] += query_size
        self._counters[COUNT_BYTES_OUT] += self.writer.size
        if source_size > 4:
            self._counters[COUNT_IPV6] += 1

    def _begin(self, limit: int) -> None:
        query = self._query
        lookup = self._lookup
        self.writer.rewind(HEADER_SIZE + (len(query.name) + 4 if query.name else 0))
        self._sections.begin(query.name, limit, query.dnssec)
        self._options.zone = None
        self._options.error = -1
        lookup.authoritative = False
        lookup.answers = lookup.authorities = lookup.additionals = 0

    def _write_head(self, packet: bytes, rcode: int, truncated: bool) -> None:
        query = self._query
        lookup = self._lookup
        writer = self.writer
        size = writer.size
        flags = QR | query.flags & (OPCODE_MASK | RD | CD) | rcode & 15
        writer.size = 0
        writer.put(packet, 0, 2)
        writer.u16(flags | (AA if lookup.authoritative else 0) | (TC if truncated else 0))
        writer.u16(1 if query.name else 0)
        writer.u16(lookup.answers)
        writer.u16(lookup.authorities)
        writer.u16(lookup.additionals + query.has_edns)
        if query.name:
            writer.put(packet, HEADER_SIZE, HEADER_SIZE + len(query.name) + 4)
        writer.size = size

    def _answer(self, packet: bytes, source: bytes) -> int:
        query = self._query
        if query.version:
            return BADVERS
        if query.flags & OPCODE_MASK:
            return self._refuse(NOTIMP, EDE_NOT_SUPPORTED)
        if not query.name:
            return self._answer_no_question(packet, source)
        if query.qclass not in (IN, CLASS_ANY):
            return self._answer_other_class()
        if query.qtype != ANY and query.qtype and is_meta(query.qtype):
            return self._refuse(NOTIMP, EDE_NOT_SUPPORTED)
        index = self._index
        assert index is not None
        zone = self._find_zone(index)
        if zone is not None and self._zone_counts is not None:
            if not zone.count_at:
                zone.count_at = self._zone_counts.claim(zone.origin)
            self._zone_counts.add(zone.count_at)
        if self._access is not None and (zone is not None or index.is_ours):
            origin = index.origin if zone is None else zone.origin
            if not self._access.allows(origin, source, self._credentials):
                return self._refuse(REFUSED, EDE_PROHIBITED)
        if zone is None:
            if index.is_ours:
                return self._refuse(SERVFAIL, EDE_NOT_READY)
            return self._refuse(REFUSED, EDE_NOT_AUTHORITATIVE)
        if self._leases is not None and (self._options.now >= zone.deadline or query.asks(OPTION_EXPIRE)):
            zone.deadline = max(zone.deadline, self._leases.deadline_of(zone.version))  # The stored one may lag.
        if self._options.now >= zone.deadline:
            return self._refuse(SERVFAIL, EDE_INVALID_DATA)
        self._options.zone = zone
        cache = self._cache
        sections = self._sections
        rcode = -1
        if cache is not None:
            rcode = cache.recall(zone.version, query.qtype, sections, self._lookup)
        if rcode < 0:
            rcode = self._lookup.resolve(zone, query.name, query.qtype)
            if cache is not None and not sections.full:
                cache.keep(rcode, self.writer, self._lookup)
        return rcode

    def _find_zone(self, index: ZoneIndex) -> ZoneView | None:
        """A DS RRset lives above the cut, so the parent zone answers if we have it."""
        name = self._query.name
        if self._query.qtype == DS and name[0]:
            zone = index.find(name, name[0] + 1)
            if zone is None and index.is_ours:
                return None
            if zone is not None and not self._is_further_up(zone, index):
                return zone
        return index.find(name, 0)

    def _is_further_up(self, zone: ZoneView, index: ZoneIndex) -> bool:
        """Whether we have the child but only an ancestor of its parent. Then the child answers (RFC 4035 §3.1.4.1)."""
        name = self._query.name
        zone.read_apex()
        if zone.walk(name, True) != CUT:
            return False
        child = index.find(name, 0)
        return child is not None and child.origin == name

    def _answer_other_class(self) -> int:
        query = self._query
        text = self._texts.get(query.name) if query.qclass == CH and query.qtype in (TXT, ANY) else None
        if text is None:
            return self._refuse(REFUSED, EDE_NOT_AUTHORITATIVE)
        self.writer.pointer(HEADER_SIZE)
        self.writer.body(TXT, CH, 0, text, 0, len(text))
        self._sections.full = self.writer.size > self._sections.limit
        self._lookup.authoritative = True
        self._lookup.answers = 1
        return NOERROR

    def _answer_no_question(self, packet: bytes, source: bytes) -> int:
        """A client may ask for nothing but a cookie (RFC 7873 §5.4)."""
        if u16(packet, 4) or not self._query.cookie_size or self._options.cookies is None:
            return FORMERR
        return NOERROR if self._query.cookie_size == 8 or self._has_good_cookie(packet, source) else BADCOOKIE

    def _refuse(self, rcode: int, error: int) -> int:
        self._options.error = error
        return rcode

    def _has_good_cookie(self, packet: bytes, source: bytes) -> bool:
        cookies = self._options.cookies
        query = self._query
        if cookies is None:
            return False
        return cookies.is_valid(packet, query.cookie_at, query.cookie_size, source, self._options.wall)

    def _within_rate(self, limiter: RateLimiter, packet: bytes, source: bytes, rcode: int) -> bool:
        """A good cookie shows that the source is not forged."""
        query = self._query
        lookup = self._lookup
        if self._has_good_cookie(packet, source):
            return True
        at = len(query.name) if self._options.zone is None else lookup.subject
        kind = rcode << 16 | (query.qtype if self._options.zone is not None and lookup.answers else 0)
        if limiter.allows(source, kind, query.name, at, int(self._options.now)):
            return True
        self._counters[COUNT_LIMITED] += 1
        return False


def _type_slot(qtype: int) -> int:
    """The low types have a slot each, and so have those from ANY on. Slot 0 is for all others."""
    if qtype < COUNTED_TYPES - 3:
        return qtype
    return qtype - ANY + COUNTED_TYPES - 3 if ANY <= qtype < ANY + 3 else 0
