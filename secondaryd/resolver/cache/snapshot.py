"""The cache as bytes, for the resolver that takes over at a restart. No I/O.

A snapshot is a head and then slices of entries, so one that is cut short still has every marker. Its times are those
of the machine's monotonic clock, which both processes share.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated, TypeVar

from msgspec import Meta, Struct, msgpack

from secondaryd.resolver.cache.cache import RecordCache
from secondaryd.resolver.cache.entry import BOGUS, NO_NAME, PROOF, UNCHECKED, WILDCARD, Entry, Security
from secondaryd.resolver.cache.markers import SavedMarker, Verdict
from secondaryd.resolver.cache.rrset import RRset
from secondaryd.resolver.cache.spans import span_of
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import NSEC, NSEC3
from secondaryd.wire.name import ROOT, ancestors, is_name

FORMAT = 1
SLICE = 250

T = TypeVar("T")
_Short = Annotated[int, Meta(ge=0, lt=1 << 16)]
_Long = Annotated[int, Meta(ge=0, lt=1 << 32)]


def _require_names(names: Iterable[bytes]) -> None:
    if not all(map(is_name, names)):
        raise ValueError("a name is malformed")


class _Head(Struct):
    """`trust` and `routes` stand for the settings under which the entries were validated and fetched."""

    format: int
    trust: list[bytes]
    routes: set[bytes]
    markers: list[SavedMarker]
    complete_since: float

    def __post_init__(self) -> None:
        for name, _, _, home, *_ in self.markers:
            _require_names((name, home))


class _SavedRRset(Struct, array_like=True):
    name: bytes
    rtype: _Short
    ttl: _Long
    rdatas: tuple[bytes, ...]
    signatures: tuple[bytes, ...]

    def __post_init__(self) -> None:
        _require_names([self.name])

    @staticmethod
    def from_rrset(rrset: RRset) -> "_SavedRRset":
        return _SavedRRset(rrset.name, rrset.rtype, rrset.ttl, rrset.rdatas, rrset.signatures)

    def to_rrset(self) -> RRset:
        return RRset(self.name, self.rtype, self.ttl, self.rdatas, self.signatures)


class _SavedEntry(Struct, array_like=True):
    name: bytes
    slot: Annotated[int, Meta(ge=0, lt=WILDCARD + (1 << 16))]
    zone: bytes
    rrset: _SavedRRset | None
    proof: tuple[_SavedRRset, ...]
    stored: float
    expires: float
    security: str
    error: tuple[_Short, str] | None
    server: tuple[str, _Short, bool, str | None, str | None, str | None] | None
    authoritative: bool
    provisional: bool
    delegates: bool
    given_for: tuple[_Short, ...]
    glue: tuple[tuple[bytes, _Long], ...]

    def __post_init__(self) -> None:
        _require_names([self.name, self.zone, *(name for name, _ in self.glue)])


def save(cache: RecordCache, settings: Settings) -> Iterator[bytes]:
    """No EXPIRE message may be accepted once this has begun."""
    markers = cache.markers
    yield msgpack.encode(_Head(FORMAT, _trust(settings), _routes(settings), markers.saved(), markers.complete_since()))
    cursor = b""
    while found := cache.listing(ROOT, True, cursor, SLICE):
        cursor = found[-1][0] + b"\0"
        yield msgpack.encode([_saved(entry) for _, entry in found if entry and _is_worth_saving(cache, entry)])


def restore(cache: RecordCache, settings: Settings, parts: Iterable[bytes]) -> Iterator[int]:
    """Yields how many entries each slice has added. The cache may be in use. Raises ValueError or DecodeError."""
    slices = iter(parts)
    head = _decoded(next(slices, b""), _Head)
    if head.format != FORMAT:
        raise ValueError(f"it has format {head.format}")
    is_trusted = head.trust == _trust(settings)
    rerouted = head.routes ^ _routes(settings)
    own_markers = cache.markers.copy()
    if head.markers:
        cache.forget(ROOT)  # We may have fetched old data before the other process heard of a change.
    cache.markers.restore(head.markers, head.complete_since)
    began = cache.epoch
    for part in slices:
        added = 0
        for saved in _decoded(part, list[_SavedEntry]):
            entry = _entry(saved, is_trusted)
            if entry.slot >= PROOF and (not is_trusted or own_markers.active or cache.epoch != began):
                continue  # A proof speaks of names that no marker of its own shows.
            is_flushed = cache.judge(entry, began) is Verdict.OVERTAKEN or own_markers.overtook_entry(entry)
            if not is_flushed and rerouted.isdisjoint(ancestors(entry.name)):
                entry.expires = min(entry.expires, entry.stored + settings.max_ttl)
                added += _add(cache, entry)
        yield added


def _decoded(part: bytes, kind: type[T]) -> T:
    try:
        return msgpack.decode(part, type=kind)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _add(cache: RecordCache, entry: Entry) -> bool:
    if cache.get(entry.name, entry.slot) or (entry.slot == NO_NAME and cache.listing(entry.name, False, b"", 1)):
        return False
    if PROOF <= entry.slot < WILDCARD and entry.rrset and entry.rrset.rtype in (NSEC, NSEC3):
        if span := span_of(entry.rrset, entry.zone):
            entry.epoch = cache.epoch
            cache.rings.add(span, entry)
    else:
        cache.adopt(entry)
    return entry.alive


def _is_worth_saving(cache: RecordCache, entry: Entry) -> bool:
    ring = cache.rings.by_zone.get(entry.zone) if entry.slot >= PROOF else None
    if entry.security is BOGUS or (ring is not None and ring.has_barriers()):
        return False
    return cache.may_serve(entry)


def _trust(settings: Settings) -> list[bytes]:
    anchors = [record.owner.lower() + record.rdata for record in settings.trust_anchors]
    return sorted([*anchors, *settings.negative_trust_anchors])


def _routes(settings: Settings) -> set[bytes]:
    """With local zones, any name may have a source of its own, which the root stands for."""
    zones = {zone for zone in (*settings.stubs, *settings.forwarders) if zone != ROOT}
    return zones | {ROOT} if settings.local_zones else zones


def _saved(entry: Entry) -> _SavedEntry:
    server = None
    if entry.server is not None:
        host, port, tls, tls_name, tls_ca, source = entry.server
        server = host, port, tls, tls_name, str(tls_ca) if tls_ca else None, source
    rrset = _SavedRRset.from_rrset(entry.rrset) if entry.rrset else None
    proof = tuple(map(_SavedRRset.from_rrset, entry.proof))
    return _SavedEntry(
        entry.name, entry.slot, entry.zone, rrset, proof, entry.stored, entry.expires, entry.security.name,
        entry.error, server, entry.authoritative, entry.provisional, entry.delegates, entry.given_for, entry.glue,
    )  # fmt: skip


def _entry(saved: _SavedEntry, is_trusted: bool) -> Entry:
    rrset = saved.rrset.to_rrset() if saved.rrset else None
    proof = tuple(part.to_rrset() for part in saved.proof)
    entry = Entry(saved.name, saved.slot, saved.zone, rrset, proof, saved.stored, saved.expires)
    if is_trusted:
        entry.security = Security.__members__.get(saved.security, UNCHECKED)
        entry.error = saved.error
        entry.delegates = saved.delegates
    if saved.server is not None:
        host, port, tls, tls_name, tls_ca, source = saved.server
        entry.server = UpstreamServer(host, port, tls, tls_name, Path(tls_ca) if tls_ca else None, source)
    entry.authoritative = saved.authoritative
    entry.provisional = saved.provisional
    entry.given_for = saved.given_for
    entry.glue = saved.glue
    return entry
