"""The program that the kernel runs on each frame. It gives us ordinary queries, and passes all else to the kernel.

It consults two maps. `destinations` lists where we listen, and `sockets` has the socket of each queue that a worker
is serving. So a reload changes only the maps, which takes no privilege.
"""

import socket

from secondaryd.xdp import bpf
from secondaryd.xdp.assembler import Assembler, Comparison, Register, Size

KEY_SIZE = 24
LONGEST_FRAME = 1514

_RESULT = Register.R0
_SCRATCH = Register.R2
_CONTEXT = Register.R6
_FRAME = Register.R7
_END = Register.R8
_UDP = Register.R9
_STACK = Register.STACK

# Places in struct xdp_md, in a frame, and on our stack
_CONTEXT_FRAME = 0
_CONTEXT_END = 4
_CONTEXT_INTERFACE = 12
_CONTEXT_QUEUE = 16
_SOURCE_MAC = 6
_ETHERTYPE = 12
_IP = 14
_UDP_AND_DNS_HEADERS = 8 + 12
_KEY = -KEY_SIZE
_KEY_PORT = _KEY + 6
_KEY_ADDRESS = _KEY + 8
_ROUTE = _KEY - 64  # struct bpf_fib_lookup
_ROUTE_INTERFACE = _ROUTE + 8
_ROUTE_FROM = _ROUTE + 16
_ROUTE_TO = _ROUTE + 32
_ROUTE_NEXT_MAC = _ROUTE + 58

_MAP_LOOKUP = 1
_REDIRECT_MAP = 51
_FIB_LOOKUP = 69
_XDP_PASS = 2


def destination_key(mac: bytes, address: bytes, port: int) -> bytes:
    """With the Ethernet address in it, a frame that is meant for another host on the link is never ours."""
    return mac + port.to_bytes(2) + address.rjust(16, b"\0")


def is_routable(address: bytes) -> bool:
    """Whether the program takes frames from and to an address. `_require_routable` is the same rule."""
    if len(address) == 4:
        return address[0] not in (0, 127) and address[0] < 224
    return 0x20 <= address[0] < 0xFE


def load(destinations: int, sockets: int, *, checks_route: bool) -> int:
    """Returns its descriptor. The kernel looks up routes only for a program that may be used under the GPL."""
    code = _Program(checks_route).assemble(destinations, sockets)
    return bpf.load(code, b"Dual MIT/GPL" if checks_route else b"MIT")


def _as_loaded(number: int) -> int:
    """A field of two bytes, as a load from the frame gives it."""
    return int.from_bytes(number.to_bytes(2), "little")


class _Program(Assembler):
    def __init__(self, checks_route: bool) -> None:
        super().__init__()
        self._checks_route = checks_route

    def assemble(self, destinations: int, sockets: int) -> bytes:
        self._read_ethernet()
        self._read_ipv4()
        self.jump("udp")
        self.label("not ipv4")
        self._read_ipv6()
        self.label("udp")
        self._read_udp()
        self.load_map(Register.R1, destinations)
        self.point(Register.R2, _STACK, _KEY)
        self.call(_MAP_LOOKUP)
        self.jump_if(_RESULT, "==", 0, "pass")
        if self._checks_route:
            self._follow_route()
        self.load_map(Register.R1, sockets)
        self.load(Register.R2, 4, _CONTEXT, _CONTEXT_QUEUE)
        self.move(Register.R3, _XDP_PASS)  # If the queue has no socket
        self.call(_REDIRECT_MAP)
        self.exit()
        self.label("pass")
        self.move(_RESULT, _XDP_PASS)
        self.exit()
        return self.to_bytes()

    def _read_ethernet(self) -> None:
        self.move(_CONTEXT, Register.R1)
        self.load(_FRAME, 4, _CONTEXT, _CONTEXT_FRAME)
        self.load(_END, 4, _CONTEXT, _CONTEXT_END)
        self.point(_SCRATCH, _FRAME, LONGEST_FRAME + 1)
        self.jump_if(_SCRATCH, "<=", _END, "pass")
        self._require_headers(20)
        self._pass_if(1, _SOURCE_MAC, "&", 1)  # Multicast
        for offset in range(_ROUTE if self._checks_route else _KEY, 0, 8):
            self.store(8, _STACK, offset, 0)
        self._copy(4, 0, _KEY)
        self._copy(2, 4, _KEY + 4)

    def _read_ipv4(self) -> None:
        self.load(_SCRATCH, 2, _FRAME, _ETHERTYPE)
        self.jump_if(_SCRATCH, "!=", _as_loaded(0x0800), "not ipv4")
        self._pass_if(1, _IP, "!=", 0x45)  # Options
        self._pass_if(2, _IP + 6, "&", _as_loaded(0x3FFF))  # A fragment
        self._pass_if(1, _IP + 9, "!=", socket.IPPROTO_UDP)
        self._read_addresses(socket.AF_INET, _IP + 12, 4)

    def _read_ipv6(self) -> None:
        self._pass_if(2, _ETHERTYPE, "!=", _as_loaded(0x86DD))
        self._require_headers(40)
        self.load(_SCRATCH, 1, _FRAME, _IP)
        self.mask(_SCRATCH, 0xF0)
        self.jump_if(_SCRATCH, "!=", 0x60, "pass")
        self._pass_if(1, _IP + 6, "!=", socket.IPPROTO_UDP)  # Also an extension header
        self._read_addresses(socket.AF_INET6, _IP + 8, 16)

    def _read_addresses(self, family: int, source: int, size: int) -> None:
        """In both versions of IP the destination follows the source, and ends the header."""
        destination = source + size
        self._require_routable(source, size)
        self._require_routable(destination, size)
        differs = f"addresses of {size} differ"
        for part in range(0, size, 4):
            self.load(Register.R1, 4, _FRAME, source + part)
            self.load(_SCRATCH, 4, _FRAME, destination + part)
            self.jump_if(_SCRATCH, "!=", Register.R1, differs)
        self.jump("pass")
        self.label(differs)
        for part in range(0, size, 4):
            self._copy(4, destination + part, _KEY_ADDRESS + 16 - size + part)
        if self._checks_route:
            self.store(1, _STACK, _ROUTE, family)
            for part in range(0, size, 4):
                self._copy(4, destination + part, _ROUTE_FROM + part)
                self._copy(4, source + part, _ROUTE_TO + part)
        self.point(_UDP, _FRAME, destination + size)

    def _require_routable(self, address: int, size: int) -> None:
        """Unspecified, loopback, multicast and IPv6's link-local addresses are for the kernel to judge."""
        self.load(_SCRATCH, 1, _FRAME, address)
        if size == 4:
            self.jump_if(_SCRATCH, "==", 0, "pass")
            self.jump_if(_SCRATCH, "==", 127, "pass")
            self.jump_if(_SCRATCH, ">=", 224, "pass")
        else:
            self.jump_if(_SCRATCH, "<=", 0x1F, "pass")
            self.jump_if(_SCRATCH, ">=", 0xFE, "pass")

    def _read_udp(self) -> None:
        self.load(_SCRATCH, 2, _UDP, 0)
        self.jump_if(_SCRATCH, "==", 0, "pass")  # No reply can go to port 0.
        self.load(_SCRATCH, 1, _UDP, 8 + 2)
        self.jump_if(_SCRATCH, "&", 0xF8, "pass")  # A response, or an opcode other than QUERY
        self.load(_SCRATCH, 2, _UDP, 2)
        self.store(2, _STACK, _KEY_PORT, _SCRATCH)

    def _follow_route(self) -> None:
        """Pass unless the way back is through this interface. Make the next hop the sender, so it gets the reply."""
        self.load(_SCRATCH, 4, _CONTEXT, _CONTEXT_INTERFACE)
        self.store(4, _STACK, _ROUTE_INTERFACE, _SCRATCH)
        self.move(Register.R1, _CONTEXT)
        self.point(Register.R2, _STACK, _ROUTE)
        self.move(Register.R3, _KEY - _ROUTE)
        self.move(Register.R4, 0)
        self.call(_FIB_LOOKUP)
        self.jump_if(_RESULT, "!=", 0, "pass")
        self.load(Register.R1, 4, _STACK, _ROUTE_INTERFACE)
        self.load(_SCRATCH, 4, _CONTEXT, _CONTEXT_INTERFACE)
        self.jump_if(_SCRATCH, "!=", Register.R1, "pass")
        for part in range(0, 6, 2):
            self.load(_SCRATCH, 2, _STACK, _ROUTE_NEXT_MAC + part)
            self.store(2, _FRAME, _SOURCE_MAC + part, _SCRATCH)

    def _require_headers(self, ip_size: int) -> None:
        self.point(_SCRATCH, _FRAME, _IP + ip_size + _UDP_AND_DNS_HEADERS)
        self.jump_if(_SCRATCH, ">", _END, "pass")

    def _pass_if(self, size: Size, field: int, comparison: Comparison, value: int) -> None:
        self.load(_SCRATCH, size, _FRAME, field)
        self.jump_if(_SCRATCH, comparison, value, "pass")

    def _copy(self, size: Size, field: int, place: int) -> None:
        """From the frame to the stack."""
        self.load(_SCRATCH, size, _FRAME, field)
        self.store(size, _STACK, place, _SCRATCH)
