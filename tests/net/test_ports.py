import socket

import pytest

from secondaryd.net import ports
from tests.harness.client import is_readable
from tests.harness.needs import needs_ipv6
from tests.harness.ports import HOST, family_of

pytestmark = pytest.mark.skipif(ports.__file__.endswith(".py"), reason="the build is uncompiled")


def bound(host):
    sock = socket.socket(family_of(host), socket.SOCK_DGRAM)
    sock.bind((host, 0))
    sock.settimeout(5)
    return sock


@pytest.mark.parametrize(("source", "host"), [("127.0.0.2", HOST), ("::1", "::1")])
def test_each_query_has_a_new_port_and_the_same_source(source, host):
    if ":" in host:
        needs_ipv6()
    senders = set()
    with bound(host) as server, bound(source) as sock:
        for _ in range(30):
            sock.connect(server.getsockname())
            sock.send(b"query")
            senders.add(server.recvfrom(512)[1][:2])
            assert ports.give_up_port(sock.fileno())
    assert {sender[0] for sender in senders} == {source} and len(senders) > 25


@pytest.mark.parametrize("left", ["datagram", "error"])
def test_a_socket_that_still_holds_something_is_not_fit_for_another_query(left):
    with bound(HOST) as server, bound(HOST) as sock:
        sock.connect(server.getsockname())
        if left == "datagram":
            server.sendto(b"a reply to the next query", sock.getsockname())
        else:
            server.close()
            sock.send(b"query")
        assert is_readable(sock, 5)
        assert not ports.give_up_port(sock.fileno())
