"""What a server knows of those that it notifies."""

import trio

from secondaryd import log
from secondaryd.downstream import lag
from secondaryd.report.advice import still_bad
from secondaryd.report.wording import server_name
from secondaryd.status import NotifiedServer
from secondaryd.wire.constants import NOTIFY, REFUSED
from tests.simulation.puppet import SOA, Puppet, a, follow
from tests.simulation.world import ZONE, VirtualUdp
from tests.zones.test_versions import push, zone_of

EDGE = "192.0.2.101"


async def hub_of(world, zones=(ZONE,)):
    primary = Puppet(world)
    settings = f'primaries = "{primary.ip}"\nnotify = "{EDGE}"\nallow_transfer = ["{EDGE}"]\n'
    hub = await world.node("192.0.2.100", "".join(f'[zones."{zone}"]\n{settings}' for zone in zones))
    return primary, hub


async def seen(hub):
    (server,) = await hub.daemon.notifier.status()
    return server


async def test_an_edge_that_is_down_falls_behind_then_overdue_and_catches_up(autojump_clock, world):
    primary, hub = await hub_of(world)
    edge = await follow(world, hub, ip=EDGE)
    await trio.sleep(5)
    assert ((await seen(hub)).behind, (await seen(hub)).error) == (0, None)
    await edge.kill()
    await push(hub, primary, [a("www", 2)])
    await trio.sleep(100)
    server = await seen(hub)
    assert (server.behind, server.overdue, server.examples, server.error) == (1, 0, [ZONE], "connection refused")
    await trio.sleep(600)
    assert (await seen(hub)).overdue == 1
    await edge.start()
    await trio.sleep(65)
    server = await seen(hub)
    assert (edge.serial(), server.behind, server.error) == (2, 0, None)


async def test_one_that_transfers_a_version_and_does_not_serve_it_is_behind(autojump_clock, world):
    primary, hub = await hub_of(world)
    await push(hub, primary, [a(f"h{n}") for n in range(50)])
    edge = await follow(world, hub, ip=EDGE, extra="max_shrink = 10")
    await push(hub, primary, [a("www")])
    await trio.sleep(700)
    assert edge.serial() != hub.serial()
    assert (await seen(hub)).overdue == 1


async def test_one_that_loses_a_zone_is_found_out_without_any_change(autojump_clock, world):
    _, hub = await hub_of(world)
    edge = await follow(world, hub, ip=EDGE)
    await trio.sleep(100)
    await edge.reload('[zones."other."]\nprimaries = "192.0.2.1"\n')
    await trio.sleep(2 * lag.LONGEST_PAUSE)
    assert (await seen(hub)).behind == 1


async def test_one_that_takes_notify_and_refuses_queries_is_unknown(autojump_clock, world):
    edge = Puppet(world, EDGE)
    edge.script[SOA] = lambda request: [edge.say(request, rcode=0 if request.opcode == NOTIFY else REFUSED)]
    _, hub = await hub_of(world)
    await trio.sleep(1000)
    assert ((await seen(hub)).behind, (await seen(hub)).unknown) == (0, 1)


async def test_a_server_that_is_down_is_one_line_and_few_packets(autojump_clock, world, monkeypatch):
    warnings = []
    monkeypatch.setattr(log, "warning", lambda phrase, **_: warnings.append(phrase))
    edge = Puppet(world, EDGE)
    edge.script[SOA] = lambda _: iter(())
    _, hub = await hub_of(world, [f"z{n}." for n in range(200)])
    await trio.sleep(600)
    assert warnings == ["NOTIFY failed"]
    assert 200 < edge.notifies() < 230
    edge.script.clear()
    await trio.sleep(70)
    assert not hub.daemon.notifier.owed
    assert ((await seen(hub)).notifies_acknowledged, (await seen(hub)).behind) == (200, 0)


async def test_a_server_that_stops_amid_a_flood_is_one_line_too(autojump_clock, world, monkeypatch):
    warnings = []
    monkeypatch.setattr(log, "warning", lambda phrase, **_: warnings.append(phrase))
    edge = Puppet(world, EDGE)
    edge.script[SOA] = lambda request: edge.usual(request) if edge.notifies() < 50 else iter(())
    await hub_of(world, [f"z{n}." for n in range(200)])
    await trio.sleep(100)
    assert warnings == ["NOTIFY failed"]


async def test_questions_come_at_a_bounded_rate(autojump_clock, world):
    edge = Puppet(world, EDGE, serial=0)
    await hub_of(world, [f"z{n}." for n in range(300)])
    await trio.sleep(30)
    times = [when for when, request in edge.asked if request.opcode != NOTIFY]
    most = lag.BEHIND_PER_ROUND + lag.OTHERS_PER_ROUND
    assert len(times) > 300
    assert all(later - earlier >= 1 for earlier, later in zip(times, times[most:], strict=False))


async def test_once_a_change_has_arrived_there_is_one_round_of_questions_a_minute(autojump_clock, world, monkeypatch):
    primary, hub = await hub_of(world)
    edge = await follow(world, hub, ip=EDGE)
    await trio.sleep(10)
    await push(hub, primary, [a("www", 2)])
    await trio.sleep(10)
    assert edge.serial() == 2
    asked, question = [], lag.question
    monkeypatch.setattr(lag, "question", lambda *args, **named: asked.append(args) or question(*args, **named))
    await trio.sleep(10 * lag.LONGEST_PAUSE)
    assert len(asked) == 10


async def test_a_server_that_is_no_longer_notified_is_forgotten(autojump_clock, world):
    _, hub = await hub_of(world)
    await trio.sleep(5)
    await hub.reload(hub.text.replace(f'notify = "{EDGE}"', ""))
    await trio.sleep(100)
    assert not await hub.daemon.notifier.status()
    assert not hub.daemon.notifier.owed


def test_a_server_is_named_with_its_address_once():
    names = "192.0.2.9", "edge", "edge (192.0.2.9)"
    shown = [server_name(NotifiedServer(address="192.0.2.9:53", name=name)) for name in names]
    assert shown == ["192.0.2.9:53", "edge (192.0.2.9:53)", "edge (192.0.2.9:53)"]


async def test_changes_that_follow_each_other_are_announced_through_one_socket(autojump_clock, world, monkeypatch):
    primary, hub = await hub_of(world)
    edge = await follow(world, hub, ip=EDGE)
    await trio.sleep(30)
    sockets = {}
    send = VirtualUdp.send

    def noting(sock, message):
        if message[2] >> 3 == NOTIFY:
            sockets.setdefault(sock, []).append(message)
        send(sock, message)

    monkeypatch.setattr(VirtualUdp, "send", noting)
    for last in range(2, 7):  # Three seconds apart
        await push(hub, primary, [a("www", last)])
    assert (edge.serial(), [len(sent) for sent in sockets.values()]) == (6, [4, 1])


async def test_a_local_rollback_on_the_edge_too_is_seen_in_a_minute_among_many_zones(autojump_clock, world):
    async def roll_back_alone(node):
        zone = zone_of(node)
        await node.versions.rollback(zone, node.versions.history(zone)[-1].step, dry_run=False, local=True)

    zones = [ZONE, *(f"z{n}." for n in range(60))]
    primary, hub = await hub_of(world, zones)
    edge = await follow(world, hub, ip=EDGE, zones=zones)
    await trio.sleep(30)
    await push(hub, primary, [a("www", 2)])
    await roll_back_alone(hub)
    await trio.sleep(10)
    assert still_bad(hub.status()) == f"{EDGE}:53 (serial 2)"
    await roll_back_alone(edge)
    await trio.sleep(lag.LONGEST_PAUSE)
    assert still_bad(hub.status()) == ""


async def test_a_server_that_is_back_is_seen_though_no_notify_is_owed_any_more(autojump_clock, world):
    primary, hub = await hub_of(world)
    edge = await follow(world, hub, ip=EDGE)
    await trio.sleep(10)
    await edge.kill()
    before = hub.text
    await hub.reload(f'{before}[zones."brief."]\nprimaries = "{primary.ip}"\nnotify = "{EDGE}"\n')
    await trio.sleep(10)
    await hub.reload(before)
    await trio.sleep(2 * lag.LONGEST_PAUSE)
    assert (await seen(hub)).error == "connection refused"
    await edge.start()
    await trio.sleep(2 * lag.LONGEST_PAUSE)
    assert (await seen(hub)).error is None
