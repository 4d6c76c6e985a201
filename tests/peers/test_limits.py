"""Limits hold for an address, however many remotes lead to it."""

import trio

from secondaryd.net.client import Client
from secondaryd.net.exchange import ExchangeError
from secondaryd.peers import peer, quota
from secondaryd.peers.datagrams import WINDOW
from secondaryd.wire.constants import NOTIFY, UPDATE
from secondaryd.wire.message import Message, Question
from tests.simulation.puppet import AXFR, SOA, Puppet
from tests.simulation.world import Wires
from tests.store.stores import wire

ZONES = [f"z{number}.test." for number in range(150)]
SLOW = "192.0.2.9"


def config(settings, limits=""):
    """Each zone reaches SLOW through a remote of its own, called NAME in `settings`."""
    text = f"[limits]\n{limits}\n"
    for number, zone in enumerate(ZONES):
        text += f'[keys.k{number}]\nsecret = "{"A" * 43}="\n'
        text += f'[remotes.r{number}]\naddress = "{SLOW}"\nkey = "k{number}"\n'
        text += f'[zones."{zone}"]\n{settings.replace("NAME", f"r{number}")}\n'
    return text


def silent_server(world):
    slow = Puppet(world, SLOW)
    slow.script[AXFR] = slow.script[SOA] = lambda request: (pause for pause in [1000])
    return slow


async def test_transfers(autojump_clock, world):
    slow = silent_server(world)
    await world.node("192.0.2.100", config('primaries = "NAME"', "transfers_in = 8\ntransfers_in_per_primary = 4"))
    await trio.sleep(1)
    assert slow.count(AXFR) == 4


async def test_soa_queries(autojump_clock, world):
    slow = silent_server(world)
    await world.node("192.0.2.100", config('primaries = ["192.0.2.77", "NAME"]'))
    await trio.sleep(0.5)
    assert slow.count(SOA) == WINDOW
    await trio.sleep(1)
    assert slow.count(SOA) == 2 * WINDOW + quota.STREAM_QUERIES


async def test_notify(autojump_clock, world):
    slow, primary = silent_server(world), Puppet(world)
    await world.node("192.0.2.100", config(f'primaries = "{primary.ip}"\nnotify = "NAME"'))
    await trio.sleep(3)
    times = [at for at, request in slow.asked if request.opcode == NOTIFY]
    assert max(sum(start <= at < start + 0.9 for at in times) for start in times) == peer.NOTIFIES_AT_ONCE


async def test_forwarded_updates(autojump_clock, world):
    slow = silent_server(world)
    settings = 'primaries = "NAME"\nforward_updates = "10.0.0.0/8"'
    node = await world.node("192.0.2.100", config(settings, "updates_per_primary = 3"))
    replies = []

    async def send(zone):
        update = Message(question=Question(wire(zone), SOA), opcode=UPDATE).to_wire()
        reply = await node.daemon.updates.forward(node.requests.update_to_forward(update, Client("10.0.0.1", "tcp")))
        replies.append(Message.from_wire(reply).rcode)

    for zone in ZONES[:10]:
        world.nursery.start_soon(send, zone)
    await trio.sleep(1)
    assert sum(request.opcode == UPDATE for _, request in slow.asked) == 3
    assert replies == []  # The others wait.


async def test_servers_that_flushes_wait_for(autojump_clock, world):
    slow, primary = silent_server(world), Puppet(world)
    text = config(f'primaries = "{primary.ip}"\nwait_for = "NAME"\ncaches = "c"')
    await world.node("192.0.2.100", f'{text}[caches.c]\nprotocol = "expire"\naddress = "192.0.2.70"\n')
    await trio.sleep(2)  # No question has timed out yet, though each has been repeated over TCP.
    assert len({request.question for _, request in slow.asked}) == peer.QUESTIONS_AT_ONCE


async def test_a_source_that_fails_costs_only_the_zones_that_use_it(autojump_clock, world, monkeypatch):
    connect = Wires.connect

    async def picky(wires, address, source, timeout):
        if source:
            raise ExchangeError(f"cannot send from {source}")
        return await connect(wires, address, source, timeout)

    monkeypatch.setattr(Wires, "connect", picky)
    primary = Puppet(world)
    text = f'[remotes.bad]\naddress = "{primary.ip}"\nsource = "10.9.9.9"\n'
    for number, zone in enumerate(ZONES[:40]):
        text += f'[zones."{zone}"]\nprimaries = "{"bad" if number < 20 else primary.ip}"\n'
    node = await world.node("192.0.2.100", text)
    await trio.sleep(0.8)
    assert [node.status(zone).state for zone in ZONES[:40]] == ["failed"] * 20 + ["current"] * 20


async def test_a_source_that_gets_no_replies_delays_only_the_zones_that_use_it(autojump_clock, world, monkeypatch):
    connect = Wires.connect

    async def deaf(wires, address, source, timeout):
        if source:
            await trio.sleep(timeout)
            raise ExchangeError("no reply")
        return await connect(wires, address, source, timeout)

    monkeypatch.setattr(Wires, "connect", deaf)
    primary = Puppet(world)
    text = f'[remotes.bad]\naddress = "{primary.ip}"\nsource = "10.9.9.9"\n'
    text += "".join(f'[zones."{zone}"]\nprimaries = "bad"\n' for zone in ZONES)
    node = await world.node("192.0.2.100", text + f'[zones."zz.test"]\nprimaries = "{primary.ip}"\n')
    await trio.sleep(0.5)
    assert node.status("zz.test.").state == "current"
    await trio.sleep(20)
    assert {node.status(zone).state for zone in ZONES} == {"failed"}
