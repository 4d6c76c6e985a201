"""Which frames the kernel gives to an AF_XDP socket, over veth."""

import os
import socket
from contextlib import closing
from pathlib import Path

import pytest

from secondaryd.xdp import interfaces, requirements
from secondaryd.xdp.attachment import attach
from secondaryd.xdp.errors import XdpUnavailable
from secondaryd.xdp.queue import open_rings
from tests.harness.client import is_readable
from tests.harness.frames import SERVER_MAC
from tests.harness.veth import NEAR, SERVERS, datagram, ip, make_pair, packed

QUERY = bytes(12)
MARKER = datagram(QUERY + b"marker")


class Attached:
    def __init__(self, far, checks_route=False):
        self.far = far
        self.attachment = attach(NEAR, checks_route=checks_route, zero_copy=False)
        self.attachment.listen_on(SERVER_MAC, [(packed(host), 53) for host in SERVERS.values()])
        [self.queue] = self.attachment.queues
        self.batch = open_rings(self.queue, 1500, ())
        self.attachment.divert(self.queue)
        self.processors = os.sched_getaffinity(0)
        os.sched_setaffinity(0, {min(self.processors)})  # So that frames stay in order

    def takes(self, frame):
        """A frame that is certainly taken follows it, so that nothing has to be waited for. Each is echoed."""
        self.far.send(frame)
        self.far.send(MARKER.to_frame())
        packets = []
        while MARKER.payload not in packets:
            assert is_readable(self.queue.fd, 10)
            for index in range(self.batch.receive()):
                packets.append(self.batch.packet(index))
                if packets[-1] != MARKER.payload:
                    self.batch.reply(index, packets[-1], len(packets[-1]))
            self.batch.flush()
        return len(packets) > 1

    def close(self):
        os.sched_setaffinity(0, self.processors)
        self.attachment.close()


def test_only_ordinary_queries_for_our_addresses_are_taken(far):
    ip("link set near mtu 1600", "link set far mtu 1600")
    unusual = {}
    for version in 4, 6:
        query = datagram(QUERY, version)
        strangers = ["0.0.0.1", "127.0.0.1", "224.0.0.1"] if version == 4 else ["::", "::1", "fe80::1", "ff02::1"]
        changes = [{"source": packed(host)} for host in (*strangers, SERVERS[version])]
        changes += [{"payload": bytes([0, 0, flags]) + bytes(9)} for flags in (0x80, 4 << 3, 5 << 3)]
        changes += [{"payload": bytes(11)}, {"payload": bytes(1480)}, {"source_port": 0}, {"destination_port": 54}]
        changes += [{"destination": query.destination[:-1] + b"\7"}, {"source_mac": b"\1" + bytes(5)}]
        changes += [{"destination_mac": mac} for mac in (b"\2" + bytes(5), b"\xff" * 6)]
        unusual |= {f"{version} {change}": query._replace(**change).to_frame() for change in changes}
        frame = query.to_frame()
        protocol_at = 23 if version == 4 else 20
        unusual[f"{version} TCP"] = frame[:protocol_at] + b"\6" + frame[protocol_at + 1 :]
        unusual[f"{version} tagged"] = frame[:12] + b"\x81\0\0\5" + frame[12:]
        unusual[f"{version} options"] = query.to_frame(options=b"\x11" + bytes(7))
    unusual |= {f"fragment {bits}": datagram(QUERY).to_frame(fragment=bits) for bits in (0x2000, 1)}
    unusual["mapped"] = datagram(QUERY, 6, destination=packed("::" + SERVERS[4])).to_frame()
    with closing(Attached(far)) as attached:
        for version in 4, 6:
            query = datagram(QUERY, version)
            assert attached.takes(query.to_frame())
            assert far.receive() == query.answered(QUERY)
        assert [name for name, frame in unusual.items() if attached.takes(frame)] == []
        attached.attachment.listen_on(SERVER_MAC, [(packed(SERVERS[4]), 53), (packed(SERVERS[6]), 54)])
        assert not attached.takes(datagram(QUERY, 6).to_frame())
        assert attached.takes(datagram(QUERY, 6, destination_port=54).to_frame())


def test_the_socket_gets_what_is_not_diverted_and_everything_once_the_link_is_closed(far):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind((SERVERS[4], 53))
        listener.settimeout(10)
        with closing(Attached(far)) as attached:
            attached.attachment.restore(attached.queue)
            far.send(datagram(QUERY).to_frame())
            assert listener.recv(99) == QUERY
            attached.attachment.divert(attached.queue)
        far.send(datagram(QUERY).to_frame())
        assert listener.recv(99) == QUERY
        assert not interfaces.find(NEAR).has_program


def test_route_check_replies_to_the_next_hop_and_passes_what_must_leave_another_way(far):
    with pytest.raises(XdpUnavailable, match="needs forwarding"):
        attach(NEAR, checks_route=True, zero_copy=False)
    for version in "ipv4", "ipv6":
        Path(f"/proc/sys/net/{version}/conf/{NEAR}/forwarding").write_text("1")
    router = bytes.fromhex("020000000009")
    ip("link add other up type veth peer name another", "link set another up")
    routes = {4: ("192.0.2.9", "198.51.100.1", "203.0.113.1"), 6: ("2001:db8::9", "2001:db8:1::1", "2001:db8:2::1")}
    with closing(Attached(far, checks_route=True)) as attached:
        for version, (gateway, behind, elsewhere) in routes.items():
            ip(f"neighbour add {gateway} lladdr {router.hex(':')} dev {NEAR}", f"route add {behind} via {gateway}")
            query = datagram(QUERY, version, source=packed(behind))
            assert attached.takes(query.to_frame())
            assert far.receive() == query.answered(QUERY)._replace(destination_mac=router)
            astray = query._replace(source=packed(elsewhere)).to_frame()
            assert not attached.takes(astray)
            ip(f"route add {elsewhere} dev other", f"neighbour add {elsewhere} lladdr {router.hex(':')} dev other")
            assert not attached.takes(astray)


def test_each_obstacle_is_named(far, monkeypatch):
    def obstacle(name):
        with pytest.raises(XdpUnavailable) as raised:
            attach(name, checks_route=False, zero_copy=False)
        return str(raised.value)

    assert obstacle("absent") == "there is no such interface"
    assert obstacle("lo") == "it is not an Ethernet interface"
    with closing(attach(NEAR, checks_route=False, zero_copy=False)) as attachment:
        assert obstacle(NEAR) == "another XDP program is attached to it"
        assert attachment.is_attached()
        ip(f"link delete {NEAR}")
        make_pair()
        assert not attachment.is_attached()
    ip("link set near mtu 9000", "link set far mtu 9000")
    assert obstacle(NEAR).startswith("cannot attach the XDP program, with an MTU of 9000")
    assert interfaces.vlans_on(interfaces.find(NEAR)) == []
    monkeypatch.setattr(interfaces, "vlans_on", lambda _: ["near.5"])  # Not every kernel has VLAN devices.
    assert "replies for near.5 would leave untagged" in obstacle(NEAR)
    monkeypatch.setattr(requirements, "COMPILED", False)
    assert obstacle(NEAR) == "this installation is uncompiled"
