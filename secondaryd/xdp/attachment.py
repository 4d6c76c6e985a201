"""Our program on one interface, with its maps and a socket for each queue."""

import os
import struct
from collections.abc import Iterable
from contextlib import ExitStack
from typing import NamedTuple

from secondaryd.xdp import bpf, interfaces, program
from secondaryd.xdp.queue import XdpQueue, open_queue
from secondaryd.xdp.requirements import explained, require_vacant, usable_interface

MAX_DESTINATIONS = 4096
LAYOUT = 1  # Of the maps, the rings and the frames. A version can take over only an attachment of its own layout.


class Attachment(NamedTuple):
    """`link`, `destinations` and `sockets` are descriptors, so one version can pass it to the next in a restart.

    The program is detached when the last process that holds `link` ends, however it ends.
    """

    name: str
    interface: int
    checks_route: bool
    zero_copy: bool
    link: int
    destinations: int
    sockets: int
    queues: tuple[XdpQueue, ...]

    def is_attached(self) -> bool:
        """It is not once its interface has been removed or has left the network namespace, even if it comes back."""
        return bpf.attached_to(self.link) == self.interface and self.queues[0].is_bound()

    def descriptors(self) -> list[int]:
        of_queues = [descriptor for queue in self.queues for descriptor in (queue.fd, queue.memory)]
        return [self.link, self.destinations, self.sockets, *of_queues]

    def listen_on(self, mac: bytes, addresses: Iterable[tuple[bytes, int]]) -> None:
        """Take the queries for these packed addresses and ports. Those past MAX_DESTINATIONS are left to the kernel."""
        keys = [program.destination_key(mac, host, port) for host, port in addresses if program.is_routable(host)]
        wanted = set(sorted(keys)[:MAX_DESTINATIONS])
        present = bpf.keys(self.destinations, program.KEY_SIZE)
        for key in present - wanted:
            bpf.delete(self.destinations, key)
        for key in wanted - present:
            bpf.put(self.destinations, key, 1)

    def divert(self, queue: XdpQueue) -> None:
        """Send the queue's queries to its AF_XDP socket."""
        bpf.put(self.sockets, struct.pack("=I", queue.number), queue.fd)

    def restore(self, queue: XdpQueue) -> None:
        """Send them to the ordinary sockets, as at first."""
        bpf.delete(self.sockets, struct.pack("=I", queue.number))

    def close(self) -> None:
        for descriptor in self.descriptors():
            os.close(descriptor)


def attach(name: str, *, checks_route: bool, zero_copy: bool) -> Attachment:
    """Nothing is diverted yet. Raises XdpUnavailable, with nothing left behind."""
    interface = usable_interface(name, checks_route=checks_route)
    require_vacant(interface)
    with ExitStack() as undo, ExitStack() as always:
        with explained("load the XDP program"):
            count = interfaces.queue_count(interface)
            undo.callback(os.close, destinations := bpf.create_map(bpf.HASH, program.KEY_SIZE, MAX_DESTINATIONS))
            undo.callback(os.close, sockets := bpf.create_map(bpf.SOCKETS, 4, count))
            always.callback(os.close, loaded := program.load(destinations, sockets, checks_route=checks_route))
        with explained(f"attach the XDP program, with an MTU of {interface.mtu}"):
            undo.callback(os.close, link := bpf.attach(loaded, interface.number))
        queues = []
        for number in range(count):
            with explained(f"make an AF_XDP socket for queue {number}"):
                queues.append(open_queue(interface.number, number, zero_copy=zero_copy))
            undo.callback(queues[-1].close)
        undo.pop_all()
    return Attachment(name, interface.number, checks_route, zero_copy, link, destinations, sockets, tuple(queues))
