"""A primary whose every reply a test can script, built from uncompressed wire records."""

from __future__ import annotations

import socketserver
import struct
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import dns.message
import dns.name
import dns.rcode
import dns.rdata
import dns.rdatatype
import dns.rdtypes.ANY.TSIG
import dns.tsig

from tests.harness.client import KEY
from tests.harness.ports import HOST, family_of, free_port


def record(owner: str, rtype: str, data: str | bytes, ttl: int = 300) -> bytes:
    """One record on the wire. Bytes are taken as RDATA just as they are."""
    rdata = data if isinstance(data, bytes) else dns.rdata.from_text("IN", rtype, data).to_wire()
    fixed = struct.pack("!HHIH", dns.rdatatype.from_text(rtype), 1, ttl, len(rdata))
    return dns.name.from_text(owner).to_wire() + fixed + rdata


@dataclass
class Reply:
    """One message. `signed` matters only where the request was signed."""

    records: list[bytes] = field(default_factory=list)
    rcode: int = 0
    question: bool = True
    signed: bool = True
    authority: list[bytes] = field(default_factory=list)


@dataclass
class Script:
    """What the primary says about one zone. Handlers left as None answer from `records`."""

    zone: str
    serial: int = 1
    timers: str = "3600 1 86400 60"
    records: list[bytes] = field(default_factory=list)
    soa_reply: Callable[[], Iterable[Reply]] | None = None
    axfr: Callable[[], Iterable[Reply]] | None = None
    ixfr: Callable[[], Iterable[Reply]] | None = None
    knows_edns: bool = True
    chunk: int = 65537
    transfers: int = 0

    def soa(self, serial: int | None = None) -> bytes:
        number = self.serial if serial is None else serial
        return record(self.zone, "SOA", f"ns.example. admin.example. {number} {self.timers}")

    def whole(self) -> list[bytes]:
        return [self.soa(), record(self.zone, "NS", "ns.example."), *self.records, self.soa()]

    def replies(self, query: dns.message.Message, *, stream: bool) -> Iterable[Reply]:
        qtype = query.question[0].rdtype
        if query.edns >= 0 and not self.knows_edns:
            return [Reply(rcode=dns.rcode.FORMERR)]
        if qtype == dns.rdatatype.SOA or not stream:
            return self.soa_reply() if self.soa_reply else [Reply([self.soa()])]
        self.transfers += 1
        handler = (qtype == dns.rdatatype.IXFR and self.ixfr) or self.axfr
        return handler() if handler else [Reply(self.whole())]


def render(query: dns.message.Message, replies: Iterable[Reply]) -> Iterator[bytes]:
    asked = query.question[0]
    question = asked.name.to_wire() + struct.pack("!HH", asked.rdtype, 1)
    blank = dns.rdtypes.ANY.TSIG.TSIG("ANY", "TSIG", KEY.algorithm, 0, 300, b"", query.id, 0, b"")
    context = None
    for reply in replies:
        header = struct.pack(
            "!6H", query.id, 0x8400 | reply.rcode, reply.question, len(reply.records), len(reply.authority), 0
        )
        wire = header + (question if reply.question else b"") + b"".join(reply.records + reply.authority)
        if query.had_tsig and reply.signed:
            tsig, context = dns.tsig.sign(wire, KEY, blank, query.tsig[0].time_signed, query.mac, context, True)
            rdata = tsig.to_wire()
            fixed = struct.pack("!HHIH", 250, 255, 0, len(rdata))
            wire = wire[:11] + b"\1" + wire[12:] + KEY.name.to_wire() + fixed + rdata
        elif context:
            context.update(wire)
        yield wire


class _Datagram(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        packet, sock = self.request
        for wire in self.server.answer(packet, stream=False)[1]:
            sock.sendto(wire, self.client_address)


class _Stream(socketserver.StreamRequestHandler):
    disable_nagle_algorithm = True

    def handle(self) -> None:
        try:
            while length := self.rfile.read(2):
                packet = self.rfile.read(int.from_bytes(length, "big"))
                script, wires = self.server.answer(packet, stream=True)
                for wire in wires:
                    framed = len(wire).to_bytes(2, "big") + wire
                    for at in range(0, len(framed), script.chunk):
                        self.wfile.write(framed[at : at + script.chunk])
        except ConnectionError:
            return  # Either the secondary left, or the script raised it to hang up.


class Primary:
    """Serves scripts over UDP and TCP on one loopback port. A context manager."""

    def __init__(self, scripts: Iterable[Script], port: int | None = None, host: str = HOST) -> None:
        self.port = port or free_port()
        self.address = host, self.port
        self.scripts = {dns.name.from_text(script.zone): script for script in scripts}
        shared = {
            "address_family": family_of(host),
            "allow_reuse_address": True,
            "daemon_threads": True,
            "request_queue_size": 128,
            "answer": self.answer,
        }
        self.servers = [
            type("Udp", (socketserver.ThreadingUDPServer,), shared)(self.address, _Datagram),
            type("Tcp", (socketserver.ThreadingTCPServer,), shared)(self.address, _Stream),
        ]

    def answer(self, wire: bytes, *, stream: bool) -> tuple[Script, Iterator[bytes]]:
        query = dns.message.from_wire(wire, keyring={KEY.name: KEY})
        script = self.scripts[query.question[0].name]
        return script, render(query, script.replies(query, stream=stream))

    def __enter__(self) -> Primary:
        for server in self.servers:
            threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        for server in self.servers:
            server.shutdown()
            server.server_close()
