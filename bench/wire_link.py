"""The veth pairs of `bench.wire`, and the threads and sockets at their ends."""

from __future__ import annotations

import ctypes
import ipaddress
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CLIENTS = list(ipaddress.ip_network("198.18.0.0/15").subnets(new_prefix=19))
SERVER_MAC, CLIENT_MAC = "02:00:00:00:00:01", "02:00:00:00:00:02"
PRIORITY = -15  # So that other work on the machine disturbs little.
_PIDFD_GETFD = 438


def run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True).stdout


def pin(thread: int, cpu: int) -> None:
    os.sched_setaffinity(thread, {cpu})
    os.setpriority(os.PRIO_PROCESS, thread, PRIORITY)


def kernel_threads(prefix: str) -> set[int]:
    found = set()
    for path in Path("/proc").glob("[0-9]*/comm"):
        with suppress(OSError):
            if path.read_text().startswith(prefix):
                found.add(int(path.parent.name))
    return found


def cpu_seconds(threads: set[int]) -> float:
    """The scheduler's own count, which includes the interrupts and softirqs that ran on a thread's time."""
    nanoseconds = 0
    for thread in threads:
        with suppress(OSError):
            nanoseconds += int(Path(f"/proc/{thread}/schedstat").read_text().split()[0])
    return nanoseconds / 1e9


def sockets_of(pid: int) -> Iterator[socket.socket]:
    """A copy of each of a process's sockets, one at a time."""
    with open(os.pidfd_open(pid), "rb", buffering=0) as process:
        for path in Path(f"/proc/{pid}/fd").iterdir():
            if (
                path.is_socket()
                and (copy := ctypes.CDLL(None).syscall(_PIDFD_GETFD, process.fileno(), int(path.name), 0)) >= 0
            ):
                with socket.socket(0, 0, 0, copy) as sock:
                    yield sock


def socket_datagrams() -> int:
    """How many datagrams have come through this namespace's UDP sockets."""
    return int(Path("/proc/net/snmp").read_text().split("\nUdp: ")[2].split()[0])


class Link:
    """A veth pair from this namespace to that of the process `clients`, which owns all the source addresses."""

    def __init__(self, number: int, clients: int) -> None:
        self.name, self.far_name = f"s{os.getpid()}x{number}", f"c{os.getpid()}x{number}"
        self.address, gateway, self.sources = f"192.0.2.{4 * number + 1}", f"192.0.2.{4 * number + 2}", CLIENTS[number]
        self.there = ["nsenter", "--target", str(clients), "--net", "--mount"]
        queues = "numrxqueues", 1, "numtxqueues", 1
        run("ip", "link", "add", self.name, "address", SERVER_MAC, *queues, "type", "veth",
            "peer", "name", self.far_name, "address", CLIENT_MAC, *queues, "netns", clients)  # fmt: skip
        for where, name, address in ([], self.name, self.address), (self.there, self.far_name, gateway):
            run(*where, "ip", "address", "add", f"{address}/30", "dev", name)
            run(*where, "ip", "link", "set", name, "up")
            run(*where, "ethtool", "--features", name, "gro", "on")  # This gives a veth a receive ring and NAPI.
            run(*where, "sh", "-c", f"echo 1 > /sys/class/net/{name}/threaded")
        run(*self.there, "ip", "route", "add", "local", self.sources, "dev", "lo")
        run("ip", "neighbour", "add", gateway, "lladdr", CLIENT_MAC, "dev", self.name)
        run("ip", "route", "add", self.sources, "via", gateway)

    def place_threads(self) -> tuple[set[int], set[int]]:
        """Give each end's thread its processor, and return the near and the far one."""
        near, far = kernel_threads(f"napi/{self.name}-"), kernel_threads(f"napi/{self.far_name}-")
        if not near or not far:
            sys.exit("the kernel's NAPI threads cannot be seen, so their time cannot be counted")
        for thread in near | far:
            pin(thread, 0)
            os.sched_setscheduler(thread, os.SCHED_BATCH, os.sched_param(0))  # It lets the server finish its batch.
        return near, far
