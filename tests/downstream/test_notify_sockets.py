"""NOTIFY keeps sockets open for its next messages, but only so many."""

import pytest
import trio

from secondaryd.downstream import notify as notifying
from secondaryd.peers import datagrams
from tests.downstream.test_notify_ns import notify, primary
from tests.simulation.puppet import Puppet
from tests.simulation.world import VirtualUdp


@pytest.fixture
def open_sockets(monkeypatch):
    found = set()
    send = VirtualUdp.send

    def noting(sock, message):
        found.add(sock)
        send(sock, message)

    monkeypatch.setattr(VirtualUdp, "send", noting)
    monkeypatch.setattr(VirtualUdp, "close", lambda sock: found.discard(sock))
    return found


async def test_none_is_kept_for_a_server_in_the_ns_records(autojump_clock, world, open_sockets):
    server = Puppet(world, "192.0.2.2")
    node = await primary(world, "@ NS ns\nns A 192.0.2.2")
    for _ in range(5):
        await notify(node)
    await trio.sleep(0.5)
    assert (server.notifies(), len(open_sockets)) == (6, 0)


async def test_only_so_many_listed_servers_have_one_kept(autojump_clock, world, open_sockets, monkeypatch):
    monkeypatch.setattr(notifying, "MOST_KEPT_SOCKETS", 3)
    servers = [Puppet(world, f"192.0.2.{last}") for last in range(1, 9)]
    await primary(world, "@ NS ns", f"notify = {[server.ip for server in servers]}")
    await trio.sleep(5)
    assert ([server.notifies() for server in servers], len(open_sockets)) == ([1] * 8, 3)


async def test_one_that_has_had_its_share_of_messages_is_closed(autojump_clock, world, open_sockets, monkeypatch):
    monkeypatch.setattr(datagrams, "QUERIES_PER_SOCKET", 2)
    server = Puppet(world, "192.0.2.2")
    node = await primary(world, "@ NS ns", 'notify = "192.0.2.2"')
    for _ in range(8):
        await notify(node)
    await trio.sleep(5)
    assert (server.notifies(), len(open_sockets)) == (9, 1)
