# cython: wraparound=False
"""Where RDATA holds domain names (RFC 3597 §4, RFC 4034 §6.2). All else in it stays opaque bytes."""

from secondaryd.wire.name import name_end

# For each type below 64: how many names its RDATA has in a row, and how many bytes come before them.
_LAYOUTS = {
    **dict.fromkeys((2, 3, 4, 5, 7, 8, 9, 12, 30, 39), (1, 0)),  # NS MD MF CNAME MB MG MR PTR NXT DNAME
    **dict.fromkeys((6, 14, 17), (2, 0)),  # SOA MINFO RP
    **dict.fromkeys((15, 18, 21, 36), (1, 2)),  # MX AFSDB RT KX
    **dict.fromkeys((24, 46), (1, 18)),  # SIG RRSIG
    26: (2, 2),  # PX
    33: (1, 6),  # SRV
    35: (1, 4),  # NAPTR, whose three strings come first
    47: (1, 0),  # NSEC
}
_COUNTS = bytes([_LAYOUTS.get(rtype, (0, 0))[0] for rtype in range(64)])
_OFFSETS = bytes([_LAYOUTS.get(rtype, (0, 0))[1] for rtype in range(64)])


def names_in(rtype: int) -> int:
    """How many names the type's RDATA holds."""
    return _COUNTS[rtype] if rtype < 64 else 0


def is_compressible(rtype: int) -> bool:
    """Only the types of RFC 1035 may be sent compressed."""
    return rtype <= 15 and _COUNTS[rtype] != 0


def first_name(rtype: int, data: bytes, start: int, end: int) -> int:
    """Where the names begin in the RDATA at `data[start:end]`; `end` or later if it is too short to have any."""
    at = start + _OFFSETS[rtype]
    if rtype == 35:
        for _ in range(3):
            if at < end:
                at += data[at] + 1
    return at


def names_end(rtype: int, data: bytes, at: int, end: int) -> int:
    """The offset after the type's uncompressed names, which begin at `at`; -1 if they are malformed."""
    for _ in range(names_in(rtype)):
        at = name_end(data, at, end)
        if at < 0:
            break
    return at


def canonical(rtype: int, rdata: bytes) -> bytes:
    """RDATA with its names in lower case: two records are the same record if this is equal."""
    if not names_in(rtype):
        return rdata
    start = first_name(rtype, rdata, 0, len(rdata))
    end = names_end(rtype, rdata, start, len(rdata))
    if end < 0:
        return rdata
    names = rdata[start:end]
    folded = names.lower()
    return rdata if folded == names else rdata[:start] + folded + rdata[end:]


def is_meta(rtype: int) -> bool:
    """Types that cannot be zone data (RFC 6895 §3.1)."""
    return rtype == 0 or rtype == 41 or 128 <= rtype <= 255
