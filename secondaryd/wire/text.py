"""Names, types and codes as people write them. Only unusual names import dnspython, which is slow to load."""

import re

from secondaryd.wire import rtypes
from secondaryd.wire.name import labels

_PLAIN_NAME = re.compile(r"(?:[\w*/-]{1,63}\.)*[\w*/-]{1,63}\.?", re.ASCII)
_SPECIAL = re.compile(rb'[^!-~]|[".();\\@$]')
_RCODES = "NOERROR FORMERR SERVFAIL NXDOMAIN NOTIMP REFUSED YXDOMAIN YXRRSET NXRRSET NOTAUTH NOTZONE"
_RCODE_NAMES = {**dict(enumerate(_RCODES.split())), 16: "BADVERS", 23: "BADCOOKIE"}


def name_from_text(text: str, origin: bytes = b"\0") -> bytes:
    """Parse a name, keeping its letter case. Without a last dot it is relative to `origin`. Raises ValueError."""
    if _PLAIN_NAME.fullmatch(text):
        name = b"".join([bytes((len(label),)) + label for label in text.encode().split(b".")])
    else:
        name = _unusual_name(text)
    if not _is_absolute(name):
        name += origin
    if len(name) > 255:
        raise ValueError("the name is longer than 255 bytes")
    return name


def _is_absolute(name: bytes) -> bool:
    at = 0
    while at < len(name) and name[at]:
        at += name[at] + 1
    return at < len(name)


def _unusual_name(text: str) -> bytes:
    if text == ".":
        return b"\0"
    if not text:
        raise ValueError("the name is empty")
    import struct

    import dns.exception
    import dns.name

    try:
        parsed = dns.name.from_text(text, None, dns.name.IDNA_2008_Practical)
    except (dns.exception.DNSException, UnicodeError, struct.error) as error:
        raise ValueError(str(error).rstrip(".")) from None
    return b"".join(bytes((len(label),)) + label for label in parsed.labels)


def _escape(match: re.Match[bytes]) -> bytes:
    byte = match[0][0]
    return b"\\%c" % byte if 32 < byte < 127 else b"\\%03d" % byte


def name_to_text(name: bytes) -> str:
    """Zone-file form, with the last dot: printable ASCII with no white space."""
    parts = labels(name)
    if _SPECIAL.search(b"".join(parts)):
        parts = [_SPECIAL.sub(_escape, label) for label in parts]
    return b".".join(parts).decode() + "."


def type_from_text(text: str) -> int:
    """Raises ValueError."""
    if number := rtypes.NUMBERS.get(text.upper()):
        return number
    if (match := re.fullmatch(r"TYPE0*([0-9]{1,5})", text.upper())) and int(match[1]) <= 65535:
        return int(match[1])
    raise ValueError(f"unknown record type {text!r}")


def type_to_text(rtype: int) -> str:
    return rtypes.NAMES.get(rtype) or f"TYPE{rtype}"


def rcode_to_text(rcode: int) -> str:
    return _RCODE_NAMES.get(rcode, f"RCODE{rcode}")


def describe(name: bytes, rtype: int) -> str:
    return f"{name_to_text(name)} {type_to_text(rtype)}"
