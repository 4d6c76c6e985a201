"""RDATA from text and to text."""

from secondaryd.content.masterfile import fields as f
from secondaryd.content.masterfile import irregular, svcb, words
from secondaryd.content.masterfile.layouts import LAYOUTS, Layout
from secondaryd.content.masterfile.lexer import split, split_at_quotes
from secondaryd.wire.constants import AAAA, DNSKEY, A
from secondaryd.wire.name import ROOT
from secondaryd.wire.reader import Reader

MAX_RDATA = 65535
_STRING_TAILS = f.STRINGS, f.LAST_STRING, irregular.ISDN, svcb.PARAMETERS
_NO_KEY = 0xC0


def from_words(rtype: int, parts: list[str], origin: bytes) -> bytes:
    """Raises ValueError."""
    if parts and parts[0] == "\\#":
        return _generic(parts)
    if not (layout := LAYOUTS.get(rtype)):
        raise ValueError(f"{f.type_name(rtype)} data must be in the form \\# LENGTH HEX (RFC 3597)")
    try:
        rdata = _by_layout(layout, parts if layout.tail is svcb.PARAMETERS else split_at_quotes(parts), origin)
        if rtype == DNSKEY and len(rdata) == 4 and rdata[0] & _NO_KEY != _NO_KEY:
            raise f.FieldCount(too_many=False)
    except f.FieldCount as error:
        raise ValueError(f"{error}; write {f.type_name(rtype)} {layout.usage}") from None
    if len(rdata) > MAX_RDATA:
        raise ValueError(f"the record has {len(rdata):,} bytes of data and the most is {MAX_RDATA:,}")
    return rdata


def from_text(rtype: int, text: str) -> bytes:
    """For data on one line, whose names are whole even without a last dot. Raises ValueError."""
    return from_words(rtype, split(text), ROOT)


def first_string(rtype: int) -> int | None:
    """The position of the first word of a type's data that is free text, if it has one."""
    if not (layout := LAYOUTS.get(rtype)):
        return None
    if f.STRING in layout.fields:
        return layout.fields.index(f.STRING)
    return len(layout.fields) if layout.tail in _STRING_TAILS else None


def _by_layout(layout: Layout, parts: list[str], origin: bytes) -> bytes:
    _, fields, tail = layout
    extra = len(parts) - len(fields)
    if extra < 0 or (extra and not tail) or (tail and not extra and not tail.may_be_empty):
        raise f.FieldCount(too_many=extra > 0)
    if len(fields) == 1 and not tail:
        return fields[0].parse(parts[0], origin)
    rdata = b"".join([field.parse(part, origin) for field, part in zip(fields, parts, strict=False)])
    return rdata + tail.parse(parts[len(fields) :], origin) if tail else rdata


def _generic(parts: list[str]) -> bytes:
    """RFC 3597 §5. The bytes are taken as they are, whatever the type."""
    if len(parts) < 2:
        raise ValueError("too few fields; write \\# LENGTH HEX")
    length, rdata = words.number(parts[1], MAX_RDATA), f.hexadecimal(parts[2:])
    if len(rdata) != length:
        raise ValueError(f"the length is given as {length}, but {len(rdata)} bytes follow")
    return rdata


def to_text(rtype: int, rdata: bytes) -> str | None:
    """The type's own form, or None if reading that back would not give the same bytes."""
    if not (layout := LAYOUTS.get(rtype)):
        return None
    try:
        text = _show(rtype, layout, rdata)
        if rtype in (A, AAAA) or (text.isascii() and text.isprintable() and from_text(rtype, text) == rdata):
            return text
    except ValueError:
        pass
    return None


def _show(rtype: int, layout: Layout, rdata: bytes) -> str:
    reader = Reader(rdata)
    parts = [field.show(reader) for field in layout.fields]
    if layout.tail:
        if not layout.tail.show:
            return _show_by_library(rtype, rdata)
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
    except Exception as error:  # Odd data brings more than dnspython's own exceptions out of it.
        raise ValueError(str(error)) from None
