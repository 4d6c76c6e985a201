"""Remotes that are given by their host names."""

import pytest
import trio

from secondaryd.config.remotes import Remote
from secondaryd.fanout.send.watch import Watch, WatchedServer
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import NotListening
from secondaryd.peers.datagrams import DatagramChannel
from secondaryd.peers.fair_queue import Priority
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.report.wording import primary_line
from secondaryd.wire.constants import NOERROR, REFUSED
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Soa
from tests.simulation.puppet import AXFR, HOUR, SOA, Puppet, follow
from tests.simulation.world import ZONE, Wires
from tests.store.stores import wire

NAME = "primary.test"
OLD, NEW, SIX = "192.0.2.1", "192.0.2.2", "2001:db8::1"


async def test_a_name_that_is_not_found_holds_up_nothing_and_is_shown(autojump_clock, world):
    Puppet(world, OLD).records = []
    extra = f'[zones.other]\nprimaries = ["{OLD}"]'
    began = trio.current_time()
    node = await follow(world, NAME, extra=extra)
    assert (node.serial("other."), node.serial()) == (1, None)
    assert trio.current_time() - began < 2
    await trio.sleep(120)
    assert "cannot find its address: no such name" in node.status().primaries[0].error
    world.names[NAME] = (OLD,)
    await trio.sleep(HOUR)
    assert (node.serial(), node.status().primaries[0].hosts) == (1, [OLD])


async def test_a_failed_lookup_keeps_the_last_addresses(autojump_clock, world):
    primary = Puppet(world, OLD, refresh=60)
    world.names[NAME] = (OLD,)
    node = await follow(world, NAME)
    del world.names[NAME]
    primary.serial = 2
    await trio.sleep(200)
    assert node.serial() == 2
    assert primary_line(node.status().primaries[0]).endswith(f"no such name, so still using {OLD}")


async def test_a_primary_that_moves_is_followed_at_its_next_check(autojump_clock, world):
    Puppet(world, OLD)
    Puppet(world, NEW, serial=2)
    world.names[NAME] = (OLD,)
    node = await follow(world, NAME)
    world.names[NAME] = (NEW,)
    await trio.sleep(HOUR + 10)
    assert (node.serial(), node.notify(OLD), node.notify(NEW)) == (2, REFUSED, NOERROR)


async def test_a_notify_from_a_new_address_is_heeded_and_strangers_cause_few_lookups(autojump_clock, world):
    Puppet(world, OLD)
    Puppet(world, NEW, serial=2)
    world.names[NAME] = (OLD,)
    node = await follow(world, NAME)
    for _ in range(100):
        assert node.notify("192.0.2.66") == REFUSED
        await trio.sleep(0.1)
    assert len(world.looked_up) == 3
    await trio.sleep(10)
    world.names[NAME] = (NEW,)
    node.notify(NEW)
    await trio.sleep(1)
    assert node.serial() == 2


@pytest.mark.parametrize("is_silent", [False, True])
async def test_the_address_that_works_is_found_and_kept(autojump_clock, world, is_silent):
    primary = Puppet(world, OLD)
    world.names[NAME] = (SIX, OLD)
    if is_silent:
        world.cut.add(frozenset(("192.0.2.100", SIX)))
    node = await follow(world, NAME)
    await trio.sleep(2)
    assert (node.serial(), node.status().primaries[0].hosts) == (1, [OLD, SIX])
    await trio.sleep(100)
    primary.serial = 2
    assert node.notify(SIX) == NOERROR
    await trio.sleep(0.2)
    assert node.serial() == 2
    del world.hosts[OLD]
    world.cut.clear()
    Puppet(world, SIX, serial=3)
    assert (await node.refresh(), node.serial()) == (None, 3)


async def test_many_zones_share_one_lookup(autojump_clock, world):
    primary = Puppet(world, OLD)
    primary.records = []
    world.names[NAME] = (OLD,)
    await follow(world, NAME, zones=[f"z{number}." for number in range(10)])
    assert (primary.count(AXFR), world.looked_up) == (10, [NAME])


async def test_each_address_in_notify_is_a_server_that_may_come_and_go(autojump_clock, world):
    Puppet(world, OLD)
    first, second, third = (Puppet(world, f"192.0.2.{last}") for last in (11, 12, 13))

    def shown():
        return {one.address: one.error or one.notified_serial for one in node.status().downstreams}

    node = await follow(world, OLD, extra='notify = ["edges.test"]')
    await trio.sleep(30)
    assert list(shown()) == ["edges.test:53"]
    world.names["edges.test"] = (first.ip, second.ip)
    await trio.sleep(30)
    assert shown() == {"192.0.2.11:53": 1, "192.0.2.12:53": 1}
    told = second.notifies()
    world.names["edges.test"] = (third.ip, second.ip)
    await trio.sleep(40)
    assert shown() == {"192.0.2.12:53": 1, "192.0.2.13:53": 1}
    assert (second.notifies(), third.notifies()) == (told, 1)
    del world.names["edges.test"]
    await trio.sleep(50)
    assert shown() == {"192.0.2.12:53": 1, "192.0.2.13:53": 1, "edges.test:53": "cannot find its address: no such name"}
    await node.reload(node.text.replace('"edges.test"', ""))
    await trio.sleep(20)
    world.looked_up.clear()
    await trio.sleep(100)
    assert (shown(), world.looked_up) == ({}, [])


async def test_wait_for_counts_the_address_that_lags_most(autojump_clock, world):
    def refuse(_):
        raise NotListening("connection refused")

    Puppet(world, SIX).script[SOA] = refuse
    newest = Puppet(world, OLD, serial=5)
    Puppet(world, NEW, serial=4)
    world.names[NAME] = (SIX, OLD, NEW)
    server = WatchedServer(Remote("others", Endpoint(NAME, 53)), Peers(Wires(world, "192.0.2.100")))
    watch = Watch(wire(ZONE), [server], trio.current_time, lambda _: None)
    watch.expect(Soa.from_rdata(newest.soa().rdata), None, world.nursery, rewound=False)
    await trio.sleep(1)
    assert (watch.laggards(4), watch.laggards(5)) == ([], ["others"])
    watch.close()
    world.cut.add(frozenset(("192.0.2.100", NEW)))
    assert await server.ask(wire(ZONE), edns=False) == []


def test_each_address_has_its_familys_source_and_the_names_certificate():
    route = Route.for_transfers(Remote("up", Endpoint(NAME, 853), tls=True, sources=(NEW, "2001:db8::2")))
    found = [(one.source, one.server_name) for one in route.to_each([OLD, SIX])]
    assert found == [(NEW, NAME), ("2001:db8::2", NAME)]
    assert [one.address.host for one in route._replace(source=NEW).to_each([SIX, OLD])] == [OLD]


async def test_steady_queries_do_not_keep_a_socket_to_the_old_address_open(autojump_clock, world):
    Puppet(world, OLD)
    Puppet(world, NEW, serial=2)
    world.names[NAME] = (OLD,)
    node = await follow(world, NAME)
    await trio.sleep(10)
    world.names[NAME] = (NEW,)
    for _ in range(10):
        node.notify(OLD)
        await trio.sleep(0.05)
        node.notify(NEW)
        await trio.sleep(0.1)
    assert node.serial() == 2


async def test_a_query_that_follows_a_refusal_is_not_failed_with_it(autojump_clock, world):
    Puppet(world, OLD)
    Puppet(world, NEW)
    world.names[NAME] = (OLD, NEW)
    node = await follow(world, NAME)
    channel = DatagramChannel(node.daemon.peers.dialer, lambda: 5, world.nursery.start_soon)
    outcomes = []

    class Repeated:
        priority = Priority.ROUTINE
        route = Route.for_transfers(node.zones.get(wire(ZONE)).config.primaries[0])

        def datagram(self, ident):
            return Message(ident, question=Question(wire(ZONE), SOA)).to_wire()

        def accepts(self, message):
            return True

        def datagram_came(self):
            self.ended("reply")
            world.hosts.pop(OLD, None)

        def datagram_failed(self, cause):
            self.ended("failure")

        def ended(self, outcome):
            outcomes.append(outcome)
            if len(outcomes) < 3:
                channel.add(self)

    channel.add(Repeated())
    await trio.sleep(1)
    assert outcomes == ["reply", "failure", "reply"]
