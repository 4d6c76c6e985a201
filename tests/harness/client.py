"""Questions to a server under test. A target is a port on 127.0.0.1, or (host, port)."""

from __future__ import annotations

import base64
import select
import socket
import struct
import time
from collections.abc import Callable

import dns.edns
import dns.exception
import dns.flags
import dns.message
import dns.opcode
import dns.query
import dns.rdata
import dns.rdatatype
import dns.tsig
import dns.wire

from tests.harness.ports import HOST, family_of

Target = int | tuple[str, int]

EDNS_EXPIRE = 9
KEY_NAME = "testkey"
KEY_SECRET = base64.b64encode(b"a throwaway key for loopback use").decode()
KEY = dns.tsig.Key(KEY_NAME, KEY_SECRET)

dns.rdata.load_all_types()


def split(target: Target) -> tuple[str, int]:
    return (HOST, target) if isinstance(target, int) else target


def to_text(target: Target) -> str:
    host, port = split(target)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def ask(
    target: Target,
    name: str,
    rtype: str,
    *,
    tcp: bool = False,
    timeout: float = 1.0,
    tsig: bool = False,
    **query,
) -> dns.message.Message | None:
    """Send one query, without RD unless `flags` has it; None if nothing answers."""
    query.setdefault("flags", 0)
    message = dns.message.make_query(name, rtype, **query)
    if tsig:
        message.use_tsig(KEY)
    host, port = split(target)
    try:
        return (dns.query.tcp if tcp else dns.query.udp)(message, host, port=port, timeout=timeout)
    except (OSError, EOFError, dns.exception.Timeout):
        return None


def values(target: Target, name: str, rtype: str, **query) -> set[str]:
    """The text of the answer's records of the type asked for. Asks for recursion."""
    reply = ask(target, name, rtype, flags=dns.flags.RD, **query)
    wanted = dns.rdatatype.from_text(rtype)
    rrsets = reply.answer if reply else ()
    return {str(rdata) for rrset in rrsets if rrset.rdtype == wanted for rdata in rrset}


def serial(target: Target, zone: str, timeout: float = 0.2) -> int | None:
    """The serial that a server serves for a zone, if it serves the zone."""
    reply = ask(target, zone, "SOA", timeout=timeout)
    if reply and reply.answer and reply.answer[0].rdtype == dns.rdatatype.SOA:
        return reply.answer[0][0].serial
    return None


def expire_timer(target: Target, zone: str) -> int | None:
    """The RFC 7314 value that a server reports for a zone."""
    asking = dns.edns.GenericOption(EDNS_EXPIRE, b"")
    reply = ask(target, zone, "SOA", use_edns=0, options=[asking])
    for option in reply.options if reply else ():
        if option.otype == EDNS_EXPIRE:
            return int.from_bytes(option.to_wire(), "big")
    return None


def notify(target: Target, zone: str, *, source: str | None = None, tsig: bool = False) -> None:
    """Send a NOTIFY and do not wait for the reply."""
    message = dns.message.make_query(zone, "SOA", flags=dns.flags.AA)
    message.set_opcode(dns.opcode.NOTIFY)
    if tsig:
        message.use_tsig(KEY)
    host, port = split(target)
    with socket.socket(family_of(host), socket.SOCK_DGRAM) as sender:
        if source:
            sender.bind((source, 0))
        sender.sendto(message.to_wire(), (host, port))


def wait(condition: Callable[[], object], limit: float, step: float = 0.005) -> float | None:
    """Seconds until the condition held, or None if it did not within the limit."""
    start = time.monotonic()
    while time.monotonic() - start < limit:
        if condition():
            return time.monotonic() - start
        time.sleep(step)
    return None


def is_readable(source, timeout: float) -> bool:
    """`select.select` would fail on a descriptor above 1023."""
    poller = select.poll()
    poller.register(source, select.POLLIN)
    return bool(poller.poll(1000 * timeout))


def eventually(condition: Callable[[], object], limit: float = 30) -> bool:
    """For `assert eventually(...)`. The limit is generous, because only a failure waits it out."""
    return wait(condition, limit, 0.02) is not None


def transfer(target: Target, zone: str) -> list[bytes]:
    """AXFR a zone as wire records, both SOAs included; empty if refused.

    Owners are uncompressed, and so are the names in NS, CNAME, SOA, MB, PTR and MINFO data.
    """
    records: list[bytes] = []
    soas = 0
    with socket.create_connection(split(target), timeout=10) as sock, sock.makefile("rb") as stream:
        sock.sendall(dns.message.make_query(zone, "AXFR").to_wire(prepend_length=True))
        while soas < 2:
            wire = stream.read(int.from_bytes(stream.read(2), "big"))
            if len(wire) < 12 or wire[3] & 15 or wire[6:8] == b"\0\0":
                return []
            parser = dns.wire.Parser(wire)
            _, _, questions, answers, _, _ = parser.get_struct("!6H")
            if questions:
                parser.get_name(decompress=True)
                parser.get_bytes(4)
            for _ in range(answers):
                rtype, record = _read_record(parser)
                records.append(record)
                soas += rtype == dns.rdatatype.SOA
    return records


_LEADING_NAMES = {2: 1, 5: 1, 6: 2, 7: 1, 12: 1, 14: 2}


def _read_record(parser: dns.wire.Parser) -> tuple[int, bytes]:
    owner = parser.get_name(decompress=True).to_wire()
    rtype, rclass, ttl, length = parser.get_struct("!HHIH")
    end = parser.current + length
    names = range(_LEADING_NAMES.get(rtype, 0))
    rdata = b"".join(parser.get_name(decompress=True).to_wire() for _ in names)
    rdata += parser.get_bytes(end - parser.current)
    return rtype, owner + struct.pack("!HHIH", rtype, rclass, ttl, len(rdata)) + rdata
