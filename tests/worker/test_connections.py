"""TCP, its limits, and the PROXY protocol."""

import socket
import struct
import time
from contextlib import ExitStack, suppress

import dns.message
import dns.query
import pytest

from secondaryd.net.proxy import SIGNATURE, BadProxyHeader, strip_header
from tests.daemon.conftest import ZONE
from tests.harness.client import serial
from tests.harness.workloads import apex, write_zone


def frame(rtype="SOA", ident=1, name=ZONE):
    return dns.message.make_query(name, rtype, id=ident).to_wire(prepend_length=True)


def connect(daemon, source="127.0.0.1"):
    return socket.create_connection(daemon.address, timeout=20, source_address=(source, 0))


def read(sock):
    size = int.from_bytes(sock.recv(2, socket.MSG_WAITALL))
    data = b""
    while len(data) < size:
        data += sock.recv(size - len(data)) or pytest.fail("closed in mid-message")
    return dns.message.from_wire(data) if data else None


def is_closed(sock):
    with suppress(ConnectionError):
        while sock.recv(1 << 16):
            pass
    return True


def header(client):
    return SIGNATURE + b"\x21\x11\0\x0c" + socket.inet_aton(client) + bytes(4) + struct.pack("!HH", 1, 53)


def test_pipelined_queries_are_all_answered_in_any_pieces_even_around_a_transfer(daemon, zone_file):
    write_zone(zone_file, apex(ZONE) + "".join(f"big TXT {n:0250}\n" for n in range(40)))
    queries = b"".join(frame("TXT", n, f"big.{ZONE}") for n in range(300)) + frame("AXFR", 300) + frame("SOA", 301)
    with connect(daemon.start().serving()) as sock:
        for piece in queries[:1], queries[1:7], queries[7:]:
            sock.sendall(piece)
            time.sleep(0.02)
        sock.shutdown(socket.SHUT_WR)
        assert [reply.id for reply in iter(lambda: read(sock), None)] == list(range(302))


def test_idle_trickling_and_deaf_clients_are_cut_off(daemon, zone_file):
    write_zone(zone_file, apex(ZONE) + "".join(f"h{n % 1000} TXT {n:0250} {n:0250}\n" for n in range(30000)))
    daemon.extra = "[limits]\ntcp_idle = 1\ntransfer_idle = 1\n"
    daemon.start().serving()
    with connect(daemon) as idle, connect(daemon) as trickling, connect(daemon) as deaf:
        deaf.sendall(frame("AXFR"))
        with pytest.raises(ConnectionError):
            for _ in range(300):
                trickling.sendall(b"\xff")
                time.sleep(0.1)
        assert is_closed(idle)
        daemon.until(lambda: "reads too slowly" in daemon.log())
        assert serial(daemon.port, ZONE, 10) == 1


def test_one_source_cannot_take_every_connection(daemon):
    daemon.extra = "[limits]\ntcp_connections = 6\ntcp_connections_per_source = 4\ntcp_idle = 100\n"
    daemon.start().serving()

    def answered(sock):
        with suppress(ConnectionError):
            sock.sendall(frame())
            return read(sock) is not None
        return False

    with ExitStack() as stack:
        greedy = []
        for _ in range(6):
            greedy.append(stack.enter_context(connect(daemon, "127.0.0.2")))
            assert answered(greedy[-1])
        assert list(map(answered, greedy)) == [False] * 2 + [True] * 4
        assert all(answered(stack.enter_context(connect(daemon, "127.0.0.3"))) for _ in range(3))
        assert sum(map(answered, greedy)) == 3


def test_a_crowd_of_refused_clients_does_not_cut_off_a_transfer(daemon, zone_file):
    write_zone(zone_file, apex(ZONE) + f"$GENERATE 1-400 h$ TXT {' '.join(['x' * 250] * 80)}\n")
    daemon.extra = "[limits]\ntcp_connections = 3\n"
    with connect(daemon.start().serving()) as secondary, ExitStack() as stack:
        secondary.sendall(frame("AXFR"))
        messages = [read(secondary), read(secondary)]
        for last in range(2, 8):
            stranger = stack.enter_context(connect(daemon, f"127.0.0.{last}"))
            stranger.sendall(frame("AXFR", name="other.test."))
            assert read(stranger).rcode() == 9
        secondary.shutdown(socket.SHUT_WR)
        rest = b"".join(iter(lambda: secondary.recv(1 << 20), b""))
    assert sum(len(message.to_wire()) for message in messages) + len(rest) > 400 * 80 * 251
    daemon.until(lambda: "zone sent" in daemon.log())


def test_only_a_listed_proxy_may_name_the_client(daemon):
    daemon.zones, file = [], daemon.zones[0].file
    daemon.options = 'proxy_from = ["127.0.0.2"]'
    daemon.extra = f'[zones."{ZONE}"]\nfile = "{file}"\nallow_transfer = ["192.0.2.5"]\n'
    daemon.start().serving(ZONE)

    def rcode(proxy, client):
        with connect(daemon, proxy) as sock:
            sock.sendall(header(client)[:9])
            time.sleep(0.02)
            sock.sendall(header(client)[9:] + frame("AXFR"))
            sock.shutdown(socket.SHUT_WR)
            return (reply := read(sock)) and reply.rcode()

    assert [rcode("127.0.0.2", "192.0.2.5"), rcode("127.0.0.2", "192.0.2.6"), rcode("127.0.0.3", "192.0.2.5")] == [
        0,
        5,
        None,
    ]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.bind(("127.0.0.2", 0))
        sock.settimeout(20)
        sock.sendto(header("192.0.2.5") + frame()[2:], daemon.address)
        assert dns.message.from_wire(sock.recv(999)).answer


def test_proxy_headers():
    peer = bytes(4)
    assert strip_header(header("192.0.2.5") + b"rest", peer) == (bytes([192, 0, 2, 5]), b"rest")
    assert strip_header(SIGNATURE + b"\x20\0\0\2xxrest", peer) == (peer, b"rest")
    assert strip_header(SIGNATURE + b"\x21\x22\0\x24" + b"6" * 16 + bytes(20), peer) == (b"6" * 16, b"")
    assert all(strip_header(header("192.0.2.5")[:size], peer) is None for size in range(28))
    for bad in b"\x11\x11\0\0", b"\x21\x11\0\1x", b"\x21\x41\0\0", b"\x21\x03\0\0":
        with pytest.raises(BadProxyHeader):
            strip_header(SIGNATURE + bad, peer)
