"""Ethernet frames in plain Python, and the rings of an AF_XDP socket with no kernel behind them."""

import struct
from typing import NamedTuple

from secondaryd.xdp.queue import FRAME_SIZE, XdpRing, XdpRings

SERVER_MAC = bytes.fromhex("020000000001")
CLIENT_MAC = bytes.fromhex("020000000002")
HEADROOM = 256


def folded_sum(data):
    """The ones' complement sum of RFC 1071."""
    total = sum(struct.unpack(f"!{-(-len(data) // 2)}H", data + bytes(len(data) % 2)))
    while total >> 16:
        total = (total >> 16) + (total & 0xFFFF)
    return total


class Udp(NamedTuple):
    """Addresses are packed."""

    payload: bytes
    source: bytes = bytes([198, 51, 100, 7])
    destination: bytes = bytes([192, 0, 2, 1])
    source_port: int = 4242
    destination_port: int = 53
    source_mac: bytes = CLIENT_MAC
    destination_mac: bytes = SERVER_MAC

    def answered(self, payload):
        ends = self.destination, self.source, self.destination_port, self.source_port
        return Udp(payload, *ends, self.destination_mac, self.source_mac)

    def pseudo_header(self):
        return self.source + self.destination + struct.pack("!2H", 17, 8 + len(self.payload))

    def to_frame(self, *, checksum=None, options=b"", fragment=0x4000):
        """`options` are those of IPv4, or an IPv6 header of destination options."""
        head = struct.pack("!3H", self.source_port, self.destination_port, 8 + len(self.payload))
        if checksum is None:
            checksum = folded_sum(self.pseudo_header() + head + self.payload) ^ 0xFFFF or 0xFFFF
        rest = options + head + checksum.to_bytes(2) + self.payload
        addresses = self.source + self.destination
        macs = self.destination_mac + self.source_mac
        if len(self.source) == 16:
            ip = struct.pack("!HIHBB", 0x86DD, 6 << 28, len(rest), 60 if options else 17, 64)
            return macs + ip + addresses + rest
        ip = struct.pack("!BxH2xHBB", 0x45 + len(options) // 4, 20 + len(rest), fragment, 64, 17)
        return macs + b"\x08\0" + ip + (folded_sum(ip + addresses + options) ^ 0xFFFF).to_bytes(2) + addresses + rest


def read_frame(frame):
    """The datagram in a frame, or None. This is what `xdp/frames.pxi` must agree with."""
    ip = frame[14:]
    if frame[12:14] == b"\x08\0" and len(ip) >= 20:
        first, size, fragment, protocol = struct.unpack("!BxH2xHxB", ip[:10])
        if first != 0x45 or fragment & 0x3FFF or folded_sum(ip[:20]) != 0xFFFF:
            return None
        source, destination, udp = ip[12:16], ip[16:20], ip[20:size]
    elif frame[12:14] == b"\x86\xdd" and len(ip) >= 40 and ip[0] >> 4 == 6:
        size, protocol = 40 + int.from_bytes(ip[4:6]), ip[6]
        source, destination, udp = ip[8:24], ip[24:40], ip[40:size]
    else:
        return None
    if protocol != 17 or size > len(ip) or len(udp) < 8:
        return None
    source_port, destination_port, udp_size, checksum = struct.unpack("!4H", udp[:8])
    if not 8 <= udp_size <= len(udp):
        return None
    datagram = Udp(udp[8:udp_size], source, destination, source_port, destination_port, frame[6:12], frame[:6])
    if not checksum:
        return datagram if len(source) == 4 else None
    pseudo = datagram.pseudo_header()
    return datagram if checksum == folded_sum(pseudo) or folded_sum(pseudo + udp[:udp_size]) == 0xFFFF else None


class _Ring:
    def __init__(self, size, entry, start):
        self.size = size
        self.entry = struct.Struct(entry)
        counts = [memoryview(bytearray(struct.pack("=I", start))) for _ in range(2)]
        self.parts = XdpRing(*counts, memoryview(bytearray(size * self.entry.size)))
        self.producer, self.consumer = (count.cast("I") for count in counts)

    def __len__(self):
        return self.producer[0] - self.consumer[0] & 0xFFFFFFFF

    def push(self, *fields):
        assert len(self) < self.size
        self.entry.pack_into(self.parts.entries, self.producer[0] % self.size * self.entry.size, *fields)
        self.producer[0] = self.producer[0] + 1 & 0xFFFFFFFF

    def pop(self):
        assert len(self)
        fields = self.entry.unpack_from(self.parts.entries, self.consumer[0] % self.size * self.entry.size)
        self.consumer[0] = self.consumer[0] + 1 & 0xFFFFFFFF
        return fields


class PretendQueue:
    """It plays the kernel's part. Its counts begin just before they wrap."""

    def __init__(self, incoming=64, outgoing=64):
        start = (1 << 32) - incoming - 5
        self.memory = memoryview(bytearray(FRAME_SIZE * (incoming + outgoing)))
        self.rx, self.tx = _Ring(incoming, "=QI4x", start), _Ring(outgoing, "=QI4x", start)
        self.fill, self.completion = _Ring(incoming, "=Q", start), _Ring(outgoing, "=Q", start)
        for number in range(incoming):
            self.fill.push(number * FRAME_SIZE)

    def open(self, mtu=1500, listeners=()):
        from secondaryd.xdp.rings import XdpBatch

        rings = XdpRings(self.rx.parts, self.tx.parts, self.fill.parts, self.completion.parts)
        return XdpBatch(-1, self.memory, rings, mtu, listeners)

    def deliver(self, frames):
        for frame in frames:
            address = self.fill.pop()[0] + HEADROOM
            self.memory[address : address + len(frame)] = frame
            self.rx.push(address, len(frame))

    def collect(self):
        """The frames that have been sent."""
        frames = []
        while len(self.tx):
            address, size = self.tx.pop()
            frames.append(bytes(self.memory[address : address + size]))
            self.completion.push(address)
        return frames
