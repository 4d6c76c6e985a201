"""Names, records, messages and TSIG, as bytes. No I/O."""

__all__ = [
    "algorithms",
    "build",
    "constants",
    "dnssec",
    "ede",
    "expire",
    "framing",
    "message",
    "name",
    "nsec3hash",
    "octets",
    "rdata",
    "reader",
    "record",
    "rtypes",
    "serial",
    "siphash",
    "text",
    "tsig",
    "writer",
]
