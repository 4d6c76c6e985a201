"""RDATA from text and to text. The common types are laid out here; dnspython, which is slow, does the rest."""

from typing import NamedTuple

from secondaryd.wire.constants import AAAA, DS, A
from secondaryd.wire.name import ROOT
from secondaryd.wire.reader import Reader
from secondaryd.zone.masterfile import fields as f
from secondaryd.zone.masterfile import svcb, words
from secondaryd.zone.masterfile.lexer import split

MAX_RDATA = 65535
_DIGEST_SIZES = {1: 20, 2: 32, 4: 48}


class _Layout(NamedTuple):
    usage: str
    fields: tuple[f.Field, ...]
    tail: f.Tail | None = None


_LAYOUTS = {
    rtype: layout
    for rtypes, layout in {
        (1,): _Layout("ADDRESS", (f.IPV4,)),
        (2, 3, 4, 5, 7, 8, 9, 12, 39): _Layout("NAME", (f.NAME,)),  # NS MD MF CNAME MB MG MR PTR DNAME
        (6,): _Layout("SERVER MAILBOX SERIAL REFRESH RETRY EXPIRE MINIMUM", (f.NAME, f.NAME, f.U32, *[f.PERIOD] * 4)),
        (13,): _Layout("CPU OS", (f.STRING, f.STRING)),
        (14, 17): _Layout("MAILBOX NAME", (f.NAME, f.NAME)),  # MINFO RP
        (15, 18, 21, 36): _Layout("PREFERENCE NAME", (f.U16, f.NAME)),  # MX AFSDB RT KX
        (16, 99): _Layout("TEXT", (), f.STRINGS),  # TXT SPF
        (28,): _Layout("ADDRESS", (f.IPV6,)),
        (33,): _Layout("PRIORITY WEIGHT PORT TARGET", (f.U16, f.U16, f.U16, f.NAME)),
        (35,): _Layout("ORDER PREFERENCE FLAGS SERVICES REGEXP REPLACEMENT", (f.U16, f.U16, *[f.STRING] * 3, f.NAME)),
        (43, 59): _Layout("KEY-TAG ALGORITHM DIGEST-TYPE DIGEST", (f.U16, f.ALGORITHM, f.U8), f.HEX),  # DS CDS
        (44,): _Layout("ALGORITHM TYPE FINGERPRINT", (f.U8, f.U8), f.HEX),
        (24, 46): _Layout(  # SIG RRSIG
            "TYPE ALGORITHM LABELS TTL EXPIRATION INCEPTION KEY-TAG SIGNER SIGNATURE",
            (f.TYPE, f.ALGORITHM, f.U8, f.PERIOD, f.TIMESTAMP, f.TIMESTAMP, f.U16, f.NAME),
            f.BASE64,
        ),
        (47,): _Layout("NEXT-NAME TYPES", (f.NAME,), f.BITMAP),
        (48, 60): _Layout("FLAGS PROTOCOL ALGORITHM KEY", (f.U16, f.U8, f.ALGORITHM), f.BASE64),  # DNSKEY CDNSKEY
        (50,): _Layout("HASH FLAGS ITERATIONS SALT NEXT-HASH TYPES", (f.U8, f.U8, f.U16, f.SALT, f.HASH), f.BITMAP),
        (51,): _Layout("HASH FLAGS ITERATIONS SALT", (f.U8, f.U8, f.U16, f.SALT)),
        (52, 53): _Layout("USAGE SELECTOR MATCHING-TYPE DATA", (f.U8, f.U8, f.U8), f.HEX),  # TLSA SMIMEA
        (63,): _Layout("SERIAL SCHEME HASH DIGEST", (f.U32, f.U8, f.U8), f.HEX),
        (64, 65): _Layout("PRIORITY TARGET PARAMETERS", (f.U16, f.NAME), svcb.PARAMETERS),  # SVCB HTTPS
        (257,): _Layout("FLAGS TAG VALUE", (f.U8, f.TAG), f.LAST_STRING),
    }.items()
    for rtype in rtypes
}


def from_words(rtype: int, parts: list[str], origin: bytes) -> bytes:
    """Raises ValueError."""
    layout = _LAYOUTS.get(rtype)
    if parts and parts[0] == "\\#":
        return _generic(parts)
    rdata = _by_layout(rtype, layout, parts, origin) if layout else _by_library(rtype, parts, origin)
    if len(rdata) > MAX_RDATA:
        raise ValueError(f"the record has {len(rdata):,} bytes of data and the most is {MAX_RDATA:,}")
    if rtype == DS and (size := _DIGEST_SIZES.get(rdata[3], len(rdata) - 4)) != len(rdata) - 4:
        raise ValueError(f"a DS digest of type {rdata[3]} has {2 * size} hex digits, not {2 * len(rdata) - 8}")
    return rdata


def _by_layout(rtype: int, layout: _Layout, parts: list[str], origin: bytes) -> bytes:
    usage, fields, tail = layout
    extra = len(parts) - len(fields)
    if extra < 0 or (extra and not tail) or (tail and not extra and not tail.may_be_empty):
        raise ValueError(f"too {'many' if extra > 0 else 'few'} fields; write {f.type_name(rtype)} {usage}")
    if len(fields) == 1 and not tail:
        return fields[0].parse(parts[0], origin)
    rdata = b"".join([field.parse(part, origin) for field, part in zip(fields, parts, strict=False)])
    return rdata + tail.parse(parts[len(fields) :]) if tail else rdata


def _generic(parts: list[str]) -> bytes:
    """RFC 3597 §5. The bytes are taken as they are, whatever the type."""
    if len(parts) < 2:
        raise ValueError("too few fields; write \\# LENGTH HEX")
    length, rdata = words.number(parts[1], MAX_RDATA), f.hexadecimal(parts[2:])
    if len(rdata) != length:
        raise ValueError(f"the length is given as {length}, but {len(rdata)} bytes follow")
    return rdata


def _by_library(rtype: int, parts: list[str], origin: bytes) -> bytes:
    import dns.name
    import dns.rdata
    import dns.rdataclass
    import dns.rdatatype

    rdclass, rdtype = dns.rdataclass.IN, dns.rdatatype.RdataType.make(rtype)
    if dns.rdata.get_rdata_class(rdclass, rdtype) is dns.rdata.GenericRdata:  # type: ignore[no-untyped-call]
        raise ValueError(f"{f.type_name(rtype)} data must be in the form \\# LENGTH HEX (RFC 3597)")
    base, codec = dns.name.from_wire(origin, 0)[0], dns.name.IDNA_2008_Practical
    try:
        return dns.rdata.from_text(rdclass, rdtype, " ".join(parts), base, False, idna_codec=codec).to_wire() or b""
    except Exception as error:  # Bad text brings more than dnspython's own exceptions out of it.
        raise ValueError(f"bad {f.type_name(rtype)} data: {str(error)[:200].rstrip('.')}") from None


def to_text(rtype: int, rdata: bytes) -> str | None:
    """The type's own form, or None if reading that back would not give the same bytes."""
    layout = _LAYOUTS.get(rtype)
    try:
        text = _show_by_layout(layout, rdata) if layout else _show_by_library(rtype, rdata)
        if rtype in (A, AAAA) or (text.isascii() and from_words(rtype, split(text), ROOT) == rdata):
            return text
    except ValueError:
        pass
    return None


def _show_by_layout(layout: _Layout, rdata: bytes) -> str:
    reader = Reader(rdata)
    parts = [field.show(reader) for field in layout.fields]
    if layout.tail:
        parts.append(layout.tail.show(reader.take(reader.remaining())))
    if reader.remaining():
        raise ValueError("bytes are left over")
    return " ".join(parts).rstrip()


def _show_by_library(rtype: int, rdata: bytes) -> str:
    import dns.rdata
    import dns.rdataclass
    import dns.rdatatype

    try:
        parsed = dns.rdata.from_wire(dns.rdataclass.IN, dns.rdatatype.RdataType.make(rtype), rdata, 0, len(rdata))
        return parsed.to_text()
    except Exception as error:  # As above.
        raise ValueError(str(error)) from None
