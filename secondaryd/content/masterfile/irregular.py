"""RDATA from text for the rare types whose fields depend on each other. Each function raises ValueError."""

import re
import socket
from collections.abc import Callable

from secondaryd.content.masterfile import fields as f
from secondaryd.content.masterfile import words
from secondaryd.content.masterfile.words import shown, unquoted
from secondaryd.wire.reader import Reader
from secondaryd.wire.text import name_to_text

_GATEWAYS = {1: f.IPV4, 2: f.IPV6, 3: f.NAME}
_PREFIX = re.compile(r"(!?)([12]):([^/]+)/([0-9]{1,3})")
# For machines that have no /etc/protocols or /etc/services.
_PROTOCOLS = {"tcp": 6, "udp": 17}
_SERVICES = {"ftp": 21, "ssh": 22, "telnet": 23, "smtp": 25, "domain": 53, "http": 80, "https": 443}


def _need(parts: list[str], least: int, most: int = 1 << 30) -> None:
    if not least <= len(parts) <= most:
        raise f.FieldCount(too_many=len(parts) > most)


def _looked_up(word: str, most: int, known: dict[str, int], look_up: Callable[[str], int]) -> int:
    name = unquoted(word).lower()
    if name.isdigit():
        return words.number(name, most)
    try:
        return known.get(name) or look_up(name)
    except OSError:
        raise ValueError(f"{shown(word)} is not a known protocol or service; give its number") from None


def _bits(numbers: list[int]) -> bytes:
    bitmap = bytearray(max(numbers, default=-1) // 8 + 1)
    for number in numbers:
        bitmap[number // 8] |= 0x80 >> number % 8
    return bytes(bitmap)


def wks(parts: list[str], _: bytes) -> bytes:
    """The protocol and the services (RFC 1035 §3.4.2)."""
    protocol = _looked_up(parts[0], 255, _PROTOCOLS, socket.getprotobyname)
    ports = [_looked_up(word, 65535, _SERVICES, socket.getservbyname) for word in parts[1:]]
    return protocol.to_bytes() + _bits(ports)


def _isdn(parts: list[str], origin: bytes) -> bytes:
    _need(parts, 1, 2)
    return b"".join(f.STRING.parse(part, origin) for part in parts)


ISDN = f.Tail(_isdn, f.STRINGS.show)


def nsap(parts: list[str], origin: bytes) -> bytes:
    """RFC 1706 §5."""
    text = "".join(map(unquoted, parts))
    if text[:2].lower() != "0x" or not text[2:].strip("."):
        raise ValueError(f"{shown(text)} is not 0x and hex digits")
    return f.HEX.parse([text[2:].replace(".", "")], origin)


def nxt_types(parts: list[str], _: bytes) -> bytes:
    """RFC 2535 §5.2."""
    types = [f.type_or_number(part) for part in parts]
    if not all(0 < rtype < 128 for rtype in types):
        raise ValueError("NXT can list only the types from 1 to 127")
    return _bits(types)


def show_nxt_types(data: bytes) -> str:
    return " ".join(f.type_name(bit) for bit in range(8 * len(data[:16])) if data[bit // 8] & 0x80 >> bit % 8)


def atma(parts: list[str], origin: bytes) -> bytes:
    """An E.164 number after a plus sign, or else an ATM address in hex. Dots are only for the eye."""
    _need(parts, 1, 1)
    text = unquoted(parts[0]).replace(".", "")
    if re.fullmatch(r"\+[0-9]+", text):
        return b"\1" + text[1:].encode()
    return b"\0" + f.HEX.parse([text or parts[0]], origin)


def show_atma(data: bytes) -> str:
    return f"+{data[1:].decode()}" if data[:1] == b"\1" and data[1:].isdigit() else data[1:].hex()


def a6(parts: list[str], origin: bytes) -> bytes:
    """RFC 2874 §3.1: a prefix length, the bits of the address after that prefix, and the prefix's name."""
    length = words.number(parts[0], 128)
    _need(parts, 2 if length in (0, 128) else 3, 3 if length else 2)
    address = int.from_bytes(f.IPV6.parse(parts[1], origin)) if length < 128 else 0
    suffix = (address & (1 << 128 - length) - 1).to_bytes(16 - length // 8)
    return length.to_bytes() + suffix + (words.name(parts[-1], origin) if length else b"")


def show_a6(data: bytes) -> str:
    reader = Reader(data)
    length = min(reader.take(1)[0], 128)
    address = socket.inet_ntop(socket.AF_INET6, reader.take(16 - length // 8).rjust(16, b"\0"))
    return " ".join([str(length), *[address] * (length < 128), *([name_to_text(reader.name())] if length else [])])


def apl(parts: list[str], origin: bytes) -> bytes:
    """RFC 3123 §5."""
    items = []
    for part in parts:
        if not (match := _PREFIX.fullmatch(unquoted(part))):
            raise ValueError(f"{shown(part)} is not a prefix such as 1:192.0.2.0/24 or !2:2001:db8::/32")
        address = _GATEWAYS[int(match[2])].parse(match[3], origin)
        length, kept = words.number(match[4], 8 * len(address)), address.rstrip(b"\0")
        items.append(bytes([0, int(match[2]), length, len(kept) | 0x80 * bool(match[1])]) + kept)
    return b"".join(items)


def _gateway(kind: int, word: str, origin: bytes) -> bytes:
    if kind:
        return _GATEWAYS[kind].parse(word, origin)
    if word != ".":
        raise ValueError(f"type 0 has no gateway; write . in place of {shown(word)}")
    return b""


def ipseckey(parts: list[str], origin: bytes) -> bytes:
    """All that follows the precedence (RFC 4025 §3.1)."""
    _need(parts, 3)
    kind = words.number(parts[0], 3)
    head = kind.to_bytes() + f.U8.parse(parts[1], origin)
    return head + _gateway(kind, parts[2], origin) + f.BASE64.parse(parts[3:], origin)


def amtrelay(parts: list[str], origin: bytes) -> bytes:
    """All that follows the precedence (RFC 8777 §4.3)."""
    _need(parts, 2, 3)
    optional, kind = words.number(parts[0], 1), words.number(parts[1], 3)
    _need(parts, 3 if kind else 2)
    return (optional << 7 | kind).to_bytes() + _gateway(kind, [*parts, "."][2], origin)


def hip(parts: list[str], origin: bytes) -> bytes:
    """RFC 8005 §6."""
    _need(parts, 3)
    tag, key = f.HEX.parse(parts[1:2], origin), f.BASE64.parse(parts[2:3], origin)
    if len(tag) > 255 or len(key) > 65535:
        raise ValueError("the HIT or the key is too long")
    servers = b"".join(words.name(part, origin) for part in parts[3:])
    return len(tag).to_bytes() + f.U8.parse(parts[0], origin) + len(key).to_bytes(2) + tag + key + servers


def doa_data(parts: list[str], origin: bytes) -> bytes:
    return b"" if parts == ["-"] else f.BASE64.parse(parts, origin)


def ipn(word: str, _: bytes) -> bytes:
    """A node number of 64 bits, or its two halves with a dot between them."""
    high, dot, low = word.partition(".")
    if dot:
        return words.number(high, words.MAX_U32).to_bytes(4) + words.number(low, words.MAX_U32).to_bytes(4)
    if not re.fullmatch(r"[0-9]{1,20}", word) or int(word) >> 64:
        raise ValueError(f"{shown(word)} is not a number of 64 bits")
    return int(word).to_bytes(8)
