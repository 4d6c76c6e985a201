"""Loopback ports that no other test process will be given."""

from __future__ import annotations

import fcntl
import os
import socket
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path

HOST = "127.0.0.1"
_BLOCK = 50
_BELOW_EPHEMERAL = range(20000, 32000, _BLOCK)


def _reserved() -> Iterator[int]:
    """Ports in blocks, each locked against other processes until this one ends."""
    locks = Path(tempfile.gettempdir(), f"secondaryd-test-ports-{os.getuid()}")
    locks.mkdir(exist_ok=True)
    for first in _BELOW_EPHEMERAL:
        lock = os.open(locks / str(first), os.O_CREAT | os.O_RDWR, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            os.close(lock)
        else:
            yield from range(first, first + _BLOCK)


_ports, _one_thread = _reserved(), threading.Lock()


def family_of(host: str) -> socket.AddressFamily:
    return socket.AF_INET6 if ":" in host else socket.AF_INET


def _is_free(port: int) -> bool:
    with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
        try:
            tcp.bind((HOST, port))
            udp.bind((HOST, port))
        except OSError:
            return False
    return True


def free_port() -> int:
    """A port that is free for UDP and TCP, and is never handed out twice."""
    with _one_thread:
        for port in _ports:
            if _is_free(port):
                return port
    raise RuntimeError("no free port")
