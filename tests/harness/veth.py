"""A veth pair in a network namespace of its own, with no route out. The far end is a packet socket."""

import ctypes
import os
import socket
import subprocess
from contextlib import ExitStack, contextmanager
from ipaddress import ip_address

from tests.harness.client import is_readable
from tests.harness.frames import CLIENT_MAC, SERVER_MAC, Udp, read_frame
from tests.harness.needs import find

NEAR = "near"
FAR = "far"
SERVERS = {4: "192.0.2.1", 6: "2001:db8::1"}
CLIENTS = {4: "192.0.2.2", 6: "2001:db8::2"}
_NEW_NETWORK = 0x40000000
_ALL_PROTOCOLS = 3
_SO_RCVBUFFORCE = 33


def packed(host):
    return ip_address(host).packed


def ip(*commands):
    subprocess.run([find("ip"), "-batch", "-"], input="\n".join(commands), text=True, check=True)


@contextmanager
def own_namespace():
    """For this thread, and the processes that it starts."""
    libc = ctypes.CDLL(None, use_errno=True)
    with open("/proc/thread-self/ns/net", "rb") as before:
        if libc.unshare(_NEW_NETWORK):
            raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        try:
            ip("link set lo up")
            yield
        finally:
            assert not libc.setns(before.fileno(), _NEW_NETWORK)


def make_pair(queues=1, index=None):
    """With no `index` for the near end, the kernel picks one."""
    counts = f"numrxqueues {queues} numtxqueues {queues}"
    numbered = f"index {index}" if index else ""
    ip(
        f"link add {NEAR} {numbered} address {SERVER_MAC.hex(':')} {counts} type veth"
        f" peer name {FAR} address {CLIENT_MAC.hex(':')} {counts}",
        f"link set {FAR} addrgenmode none arp off up",
        f"link set {NEAR} addrgenmode none up",
        f"address add {SERVERS[4]}/24 dev {NEAR}",
        f"address add {SERVERS[6]}/64 dev {NEAR} nodad",
        *(f"neighbour add {host} lladdr {CLIENT_MAC.hex(':')} dev {NEAR}" for host in CLIENTS.values()),
    )


def datagram(payload, version=4, **fields):
    return Udp(payload, packed(CLIENTS[version]), packed(SERVERS[version]))._replace(**fields)


class FarEnd:
    def __init__(self, sock):
        self.socket = sock
        self.attach()

    def attach(self):
        """Call it again for a pair that has been made again."""
        self.socket.bind((FAR, _ALL_PROTOCOLS))
        self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)  # This clears the news that the old one went.

    def send(self, frame):
        self.socket.send(frame)

    def next_frame(self, timeout=10):
        return self.socket.recv(1 << 16) if is_readable(self.socket, timeout) else None

    def receive(self, timeout=10):
        """The next UDP datagram, or None."""
        while frame := self.next_frame(timeout):
            if found := read_frame(frame):
                return found
        return None

    def ask(self, query):
        self.send(query.to_frame())
        reply = self.receive()
        assert reply and reply == query.answered(reply.payload)
        return reply.payload


@contextmanager
def veth_pair(queues=1):
    with ExitStack() as stack:
        stack.enter_context(own_namespace())
        make_pair(queues)
        sock = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 4 << 20)
        yield FarEnd(sock)
