"""What is left out or put off between secondaryds, and when many zones are refreshed at once."""

import pytest
import trio

from secondaryd.downstream import recent
from secondaryd.net.client import Client
from secondaryd.peers.serials import question
from secondaryd.refresh import timers
from secondaryd.wire.constants import NOTIFY, OPTION_FLEET, SERVFAIL
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.message import Message
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.simulation.world import ZONE, Wires
from tests.store.stores import wire

ZONES = [f"z{number}.example." for number in range(120)]
EDGE = "192.0.2.50"


class Spy:
    """It stands before a node. `script` can delay a type of request, or answer it in its place."""

    def __init__(self, world, node):
        self.node = node
        self.asked = []
        self.script = {}
        world.hosts[node.ip] = self

    def replies(self, packet, client):
        request = Message.from_wire(packet)
        self.asked.append("NOTIFY" if request.opcode == NOTIFY else request.question.rtype)
        script = self.script.get(request.question.rtype)
        scripted = script(request) if script else []
        yield from scripted
        if not any(isinstance(one, bytes) for one in scripted):
            yield from self.node.requests.replies(packet, client)


async def two_hubs_and_an_edge(world, zones=(ZONE,)):
    primary = Puppet(world)
    hubs = [await follow(world, primary, ip=f"192.0.2.{last}", zones=zones) for last in (10, 11)]
    await trio.sleep(10)
    edge = await follow(world, *hubs, ip=EDGE, zones=zones)
    await trio.sleep(30)
    return primary, hubs, edge


async def change(primary, *hubs):
    primary.serial += 1
    primary.records = [a("www", primary.serial)]
    for hub in hubs:
        await hub.refresh()


async def test_a_version_that_a_secondaryd_announces_is_transferred_without_a_query(autojump_clock, world):
    primary, hubs, edge = await two_hubs_and_an_edge(world)
    await change(primary, *hubs)
    spies = [Spy(world, hub) for hub in hubs]
    for hub in hubs:
        edge.notify(hub.ip, serial=2)
    await trio.sleep(0.1)
    assert (edge.serial(), [spy.asked for spy in spies]) == (2, [[IXFR], []])
    await trio.sleep(1)
    assert [spy.asked for spy in spies] == [[IXFR, SOA], [SOA]]
    assert [one.serial for one in edge.status().primaries] == [2, 2]


async def test_one_that_lacks_the_announced_version_has_not_failed_and_the_other_is_asked(autojump_clock, world):
    primary, hubs, edge = await two_hubs_and_an_edge(world)
    await change(primary, hubs[1])
    edge.notify(hubs[0].ip, serial=2)
    await trio.sleep(0.5)
    assert (edge.serial(), [one.failures for one in edge.status().primaries]) == (2, [0, 0])


async def test_after_an_unasked_ixfr_fails_the_serial_is_asked_for(autojump_clock, world):
    primary, hubs, edge = await two_hubs_and_an_edge(world)
    await change(primary, hubs[0])
    spy = Spy(world, hubs[0])
    spy.script[IXFR] = lambda request: [request.reply(4).to_wire()]
    edge.notify(hubs[0].ip, serial=2)
    await trio.sleep(1)
    assert (edge.serial(), spy.asked[:4]) == (2, [IXFR, SOA, IXFR, AXFR])


async def test_other_software_is_always_asked_for_its_serial_first(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    node = await follow(world, primary)
    primary.serial = 2
    primary.asked.clear()
    node.notify(primary.ip, serial=2)
    await trio.sleep(1)
    assert [request.question.rtype for _, request in primary.asked] == [SOA, IXFR]


async def test_in_a_cold_start_the_second_primary_is_asked_once_the_first_has_delivered(autojump_clock, world):
    first = Puppet(world, offers=9000)
    second = Puppet(world, "192.0.2.2", serial=2, offers=9000)
    first.script[AXFR] = lambda request: iter([0.1, *first.usual(request)])
    node = await follow(world, first, second, zones=ZONES)
    await trio.sleep(timers.LONGEST_YIELD + 5)
    last_transfer = max(at for at, request in first.asked if request.question.rtype == AXFR)
    assert sum(at < last_transfer for at, _ in second.asked) < len(ZONES) / 4
    assert {node.serial(zone) for zone in ZONES} == {2}


async def test_a_slow_first_primary_keeps_the_second_waiting_only_for_a_while(autojump_clock, world):
    zones = [f"z{number}.example." for number in range(600)]
    first = Puppet(world, offers=9000)
    second = Puppet(world, "192.0.2.2", offers=9000)
    first.script[AXFR] = lambda request: iter([0.9, *first.usual(request)])
    node = await follow(world, first, second, zones=zones)
    await trio.sleep(timers.LONGEST_YIELD + 5)
    assert {node.serial(zone) for zone in zones} == {1}


@pytest.mark.parametrize("trouble", ["cut off", "refuses", "silent", "not ready"])
async def test_a_first_primary_that_delivers_nothing_keeps_no_crowd_waiting(autojump_clock, world, trouble):
    first = Puppet(world)
    second = Puppet(world, "192.0.2.2", offers=9000)
    if trouble == "cut off":
        world.cut.add(frozenset((first.ip, "192.0.2.100")))
    elif trouble == "refuses":
        del world.hosts[first.ip]
    elif trouble == "silent":
        first.script = dict.fromkeys((SOA, AXFR), lambda request: (pause for pause in [1000]))
    else:
        first.script = dict.fromkeys((SOA, AXFR), lambda request: iter([first.say(request, rcode=SERVFAIL)]))
    node = await follow(world, first, second, zones=ZONES)
    await trio.sleep(timers.PATIENCE)
    assert {node.serial(zone) for zone in ZONES} == {1}


@pytest.mark.parametrize("delay", [0, 2])
async def test_many_zones_come_from_a_secondaryd_on_few_connections(autojump_clock, world, monkeypatch, delay):
    hub = await follow(world, Puppet(world), ip="192.0.2.10", zones=ZONES)
    await trio.sleep(10)
    edge = await follow(world, hub, ip=EDGE, zones=ZONES[:1])
    opened = []
    connect = Wires.connect

    async def counted(wires, *arguments):
        opened.append(wires.ip)
        return await connect(wires, *arguments)

    monkeypatch.setattr(Wires, "connect", counted)
    world.delay = lambda: 0.001
    spy = Spy(world, hub)
    spy.script[AXFR] = lambda request: [delay] if len(spy.asked) == 1 else []
    await edge.reload("".join(f'[zones."{zone}"]\nprimaries = "{hub.ip}"\n' for zone in ZONES))
    await trio.sleep(10)
    assert {edge.serial(zone) for zone in ZONES} == {1}
    assert spy.asked.count(AXFR) == len(ZONES) - 1
    assert len(opened) <= 16


async def test_a_short_transfer_is_packed_once_for_a_fleet(autojump_clock, world):
    primary, (hub, _), _ = await two_hubs_and_an_edge(world)
    ours = hub.zones.get(wire(ZONE)).header.soa_record
    await change(primary, hub)
    snapshots = []
    snapshot = hub.store.snapshot
    hub.store.snapshot = lambda origin: snapshots.append(origin) or snapshot(origin)

    def transfer(rtype, host=EDGE, edns=True):
        request = question(wire(ZONE), rtype, edns=edns, ours=ours if rtype == IXFR else None)
        return list(hub.requests.replies(request.to_wire(), Client(host, "tcp")))

    for count, rtype in enumerate((IXFR, AXFR), 1):
        assert transfer(rtype) == transfer(rtype)
        assert len(snapshots) == count
    assert Message.from_wire(transfer(IXFR, "198.51.100.1")[0]).answer == []
    transfer(AXFR, edns=False)
    assert len(snapshots) == 3
    await change(primary, hub)
    assert Message.from_wire(transfer(AXFR)[0]).answer[0].rdata == primary.soa().rdata
    await trio.sleep(recent.LIFETIME)
    snapshots.clear()
    transfer(AXFR)
    assert len(snapshots) == 1


async def test_a_server_that_comes_back_gets_its_backlog_of_notify_once_it_has_stopped_fetching(autojump_clock, world):
    primary = Puppet(world)
    settings = f'primaries = "{primary.ip}"\nnotify = "{EDGE}"\nallow_transfer = ["{EDGE}"]\n'
    hub = await world.node("192.0.2.100", "".join(f'[zones."{zone}"]\n{settings}' for zone in ZONES))
    await trio.sleep(20)
    edge = Puppet(world, EDGE)
    while not edge.notifies():
        await trio.sleep(0.1)
    for zone in ZONES[:14]:
        list(hub.requests.replies(question(wire(zone), AXFR, edns=True).to_wire(), Client(EDGE, "tcp")))
        await trio.sleep(0.5)
    assert edge.notifies() < 20
    await trio.sleep(3)
    assert {request.question.name for _, request in edge.asked if request.opcode == NOTIFY} == set(map(wire, ZONES))


async def test_a_stopped_server_is_not_sent_each_notify_of_a_flood_and_gets_all_later(autojump_clock, world):
    primary = Puppet(world)
    settings = f'primaries = "{primary.ip}"\nnotify = "{EDGE}"\n'
    hub = await world.node("192.0.2.100", "".join(f'[zones."{zone}"]\n{settings}' for zone in ZONES))
    await trio.sleep(5)
    (server,) = await hub.daemon.notifier.status()
    assert server.notifies_failed < len(ZONES)
    assert {hub.status(zone).downstreams[0].error for zone in ZONES} == {"connection refused"}
    edge = Puppet(world, EDGE)
    await trio.sleep(20)
    assert {request.question.name for _, request in edge.asked if request.opcode == NOTIFY} == set(map(wire, ZONES))


@pytest.mark.parametrize("serial", [None, 1])
async def test_a_primary_that_sends_notify_all_the_time_does_not_keep_another_from_being_asked(
    autojump_clock, world, serial
):
    first = Puppet(world, offers=9000)
    second = Puppet(world, "192.0.2.2", offers=9000)
    node = await follow(world, first, second)
    second.serial = 2
    for _ in range(20):
        node.notify(first.ip, serial=serial)
        await trio.sleep(0.05)
    assert node.serial() == 2


async def test_the_digest_in_an_soa_reply_is_that_of_the_version_in_it(autojump_clock, world):
    """After a restart the last process still answers on its connections, from a store that the next one writes."""
    primary = Puppet(world)
    hub = await follow(world, primary)
    zone = hub.zones.get(wire(ZONE))
    before = zone.header
    await change(primary, hub)
    digest = zone.header.content_digest
    zone.stored = zone.stored._replace(header=before)
    (reply,) = hub.tell(question(wire(ZONE), SOA, edns=True), EDGE, stream=True)
    assert reply.answer[0].rdata == primary.soa().rdata
    assert FleetOption.from_wire(reply.option(OPTION_FLEET)).digest == digest != before.content_digest
