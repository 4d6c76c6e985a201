"""The zones whose names mean nothing on the public internet, and must not be sent to it."""

from secondaryd.wire.constants import AAAA, NS, PTR, SOA, A
from secondaryd.wire.record import Record
from secondaryd.wire.text import name_from_text

_TTL = 10800
_LOOPBACK_6 = "1" + ".0" * 31 + ".ip6.arpa"
LOCALHOST, TEST = name_from_text("localhost"), name_from_text("test")

# These mean the same everywhere (RFC 6761 §6.3 and §6.4, RFC 7686).
UNIVERSAL_ZONES = frozenset(map(name_from_text, ("localhost", "invalid", "onion", "127.in-addr.arpa", _LOOPBACK_6)))

# A site may have its own version of these (RFC 6761 §6.2, RFC 8375, RFC 6303, RFC 7793).
PRIVATE_ZONES = frozenset(
    name_from_text(zone)
    for zone in (
        "test",
        "home.arpa",
        *(f"{net}.in-addr.arpa" for net in ("0", "10", "254.169", "168.192", "255.255.255.255")),
        *(f"{net}.in-addr.arpa" for net in ("2.0.192", "100.51.198", "113.0.203")),
        *(f"{second}.172.in-addr.arpa" for second in range(16, 32)),
        *(f"{second}.100.in-addr.arpa" for second in range(64, 128)),
        *(f"{net}.ip6.arpa" for net in ("0" + ".0" * 31, "d.f", "8.e.f", "9.e.f", "a.e.f", "b.e.f", "8.b.d.0.1.0.0.2")),
    )
)
SPECIAL_ZONES = UNIVERSAL_ZONES | PRIVATE_ZONES

_TIMERS = b"".join(number.to_bytes(4) for number in (1, 3600, 1200, 604800, _TTL))
_CONTENTS = {
    LOCALHOST: [
        Record(owner, rtype, _TTL, address)
        for owner in (LOCALHOST, b"\1*" + LOCALHOST)
        for rtype, address in ((A, bytes([127, 0, 0, 1])), (AAAA, (1).to_bytes(16)))
    ],
    name_from_text("127.in-addr.arpa"): [Record(name_from_text("1.0.0.127.in-addr.arpa"), PTR, _TTL, LOCALHOST)],
    name_from_text(_LOOPBACK_6): [Record(name_from_text(_LOOPBACK_6), PTR, _TTL, LOCALHOST)],
}


def special_zone(zone: bytes) -> list[Record]:
    """Its records, with the SOA and NS records of RFC 6303 §3."""
    soa = Record(zone, SOA, _TTL, zone + name_from_text("nobody.invalid") + _TIMERS)
    return [soa, Record(zone, NS, _TTL, zone), *_CONTENTS.get(zone, ())]
