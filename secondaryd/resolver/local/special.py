"""The zones whose names mean nothing on the public internet, and must not be sent to it."""

from secondaryd.resolver.routes import RouteKind, ZoneRoute
from secondaryd.wire.constants import AAAA, NS, PTR, SOA, A
from secondaryd.wire.name import ROOT
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_from_text

_TTL = 10800
_LOOPBACK_REVERSE = name_from_text("1.0.0.127.in-addr.arpa"), name_from_text("1" + ".0" * 31 + ".ip6.arpa")
LOCALHOST, _TEST = name_from_text("localhost"), name_from_text("test")

# These mean the same everywhere (RFC 6761 §6.3).
_LOOPBACK_ZONES = frozenset((LOCALHOST, *_LOOPBACK_REVERSE))

# It tells clients about the resolver that they are asking, so another's would send them away (RFC 9462 §6.1).
_RESOLVER = name_from_text("resolver.arpa")

# No public server knows these, though a nearby one such as Tor's may (RFC 6761 §6.4, RFC 7686).
_NON_DNS_ZONES = frozenset(map(name_from_text, ("invalid", "onion")))

# A site may have its own version of these (RFC 6761 §6.2, RFC 8375, RFC 6303, RFC 7793).
_PRIVATE_ZONES = frozenset(
    name_from_text(zone)
    for zone in (
        "test",
        "home.arpa",
        *(f"{net}.in-addr.arpa" for net in ("0", "10", "127", "254.169", "168.192", "255.255.255.255")),
        *(f"{net}.in-addr.arpa" for net in ("2.0.192", "100.51.198", "113.0.203")),
        *(f"{second}.172.in-addr.arpa" for second in range(16, 32)),
        *(f"{second}.100.in-addr.arpa" for second in range(64, 128)),
        *(f"{net}.ip6.arpa" for net in ("0" + ".0" * 31, "d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2")),
    )
)
SPECIAL_ZONES = _LOOPBACK_ZONES | _NON_DNS_ZONES | _PRIVATE_ZONES | {_RESOLVER}

_TIMERS = b"".join(number.to_bytes(4) for number in (1, 3600, 1200, 604800, _TTL))
_CONTENTS = {
    LOCALHOST: [
        Record(owner, rtype, _TTL, address)
        for owner in (LOCALHOST, b"\1*" + LOCALHOST)
        for rtype, address in ((A, bytes([127, 0, 0, 1])), (AAAA, (1).to_bytes(16)))
    ],
    **{name: [Record(name, PTR, _TTL, LOCALHOST)] for name in _LOOPBACK_REVERSE},
}


def is_answered_locally(zone: bytes, route: ZoneRoute | None) -> bool:
    """Whether a special-use zone is left to us, given the route that covers it."""
    if route is None:
        return zone != _TEST  # Without root hints nothing can leak, and REFUSED shows that a stub is missing.
    if zone == _RESOLVER:
        return route.zone != zone
    if route.zone != ROOT:
        return False
    if zone in _LOOPBACK_ZONES:
        return True
    if route.kind is not RouteKind.HINTS:
        return zone in _NON_DNS_ZONES and route.public
    # A root on loopback may be a copy of the public one (RFC 8806), which would refer us to the public servers of arpa.
    return route.public or (route.local and zone != _TEST)


def is_kept_inside(zone: bytes, route: ZoneRoute) -> bool:
    """Whether a special-use zone may be asked of a stub for the root, but not of the servers beyond it."""
    return bool(route.hints) and is_answered_locally(
        zone, ZoneRoute(ROOT, RouteKind.HINTS, route.servers + route.hints)
    )


def special_zone(zone: bytes) -> list[Record]:
    """Its records, with the SOA and NS records of RFC 6303 §3."""
    soa = Record(zone, SOA, _TTL, zone + name_from_text("nobody.invalid") + _TIMERS)
    return [soa, Record(zone, NS, _TTL, zone), *_CONTENTS.get(zone, ())]
