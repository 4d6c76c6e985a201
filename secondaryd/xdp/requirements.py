"""What XDP needs of the build, the kernel and an interface. Finding out changes nothing."""

import errno
import os
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from secondaryd.errors import reason
from secondaryd.net.hosts import pack_ip
from secondaryd.wire.build import COMPILED
from secondaryd.xdp import bpf, interfaces, program, queue
from secondaryd.xdp.errors import NotPrivileged, XdpUnavailable
from secondaryd.xdp.interfaces import Interface

LARGEST_SAFE_MTU = 3000  # Most drivers want a frame and their own data in one page.


@contextmanager
def explained(step: str) -> Iterator[None]:
    """Turn the kernel's refusal of a step into XdpUnavailable."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.EPERM:
            raise NotPrivileged from None
        hint = "; under systemd, XDP needs its drop-in" if error.errno == errno.EAFNOSUPPORT else ""
        raise XdpUnavailable(f"cannot {step}: {reason(error)}{hint}") from None


def require_destination(listen: Collection[tuple[str, int]]) -> None:
    """Raises XdpUnavailable unless the program could take a query for one of these addresses."""
    if not listen:
        raise XdpUnavailable("server.listen is empty")
    addresses = [pack_ip(host) for host, _ in listen]
    if not any(program.is_routable(address) or not any(address) for address in addresses):
        raise XdpUnavailable("server.listen has only loopback or link-local addresses")


def usable_interface(name: str, *, checks_route: bool) -> Interface:
    """Raises XdpUnavailable."""
    if not COMPILED:
        raise XdpUnavailable("this installation is uncompiled")
    if not bpf.is_supported():
        raise XdpUnavailable(f"secondaryd has no XDP for {os.uname().machine}")
    with explained("examine the interface"):
        interface = interfaces.find(name)
        if interface is None:
            raise XdpUnavailable("there is no such interface")
        if not interface.mac:
            raise XdpUnavailable("it is not an Ethernet interface")
        _require_driver(interface)
        if interfaces.strips_vlan_tags(interface) and (vlans := interfaces.vlans_on(interface)):
            advice = f"run `ethtool -K {name} rxvlan off`"
            raise XdpUnavailable(f"it strips VLAN tags, so replies for {vlans[0]} would leave untagged; {advice}")
    if checks_route and not _forwards(name):
        raise XdpUnavailable("route_check needs forwarding to be on for the interface, or the kernel finds no route")
    return interface


def require_vacant(interface: Interface) -> None:
    if interface.has_program:
        raise XdpUnavailable("another XDP program is attached to it")


def count_queues(interface: Interface) -> int:
    """Raises XdpUnavailable."""
    with explained("examine the interface"):
        return interfaces.queue_count(interface)


def rehearse(*, checks_route: bool, queues: int = 0) -> None:
    """Load the program and lock the memory of so many queues, but touch no interface. Raises XdpUnavailable."""
    with ExitStack() as stack:
        with explained("load the XDP program"):
            stack.callback(os.close, destinations := bpf.create_map(bpf.HASH, program.KEY_SIZE, 1))
            stack.callback(os.close, sockets := bpf.create_map(bpf.SOCKETS, 4, 1))
            os.close(program.load(destinations, sockets, checks_route=checks_route))
        with explained("make an AF_XDP socket"):
            queue.new_socket().close()
            for _ in range(queues):
                queue.lock_frames(stack.enter_context(queue.new_socket()))


def _require_driver(interface: Interface) -> None:
    try:
        has_xdp = interfaces.driver_has_xdp(interface)
    except FileNotFoundError:  # The kernel does not know the question.
        raise XdpUnavailable(queue.OLD_KERNEL) from None
    if not has_xdp:
        raise XdpUnavailable("its driver has no XDP")


def _forwards(name: str) -> bool:
    for version in "ipv4", "ipv6":
        with suppress(OSError):
            if int(Path("/proc/sys/net", version, "conf", name, "forwarding").read_text()):
                return True
    return False
