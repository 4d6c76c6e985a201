"""Rollbacks that servers share, in the cases that the simulated fleets do not play."""

import pytest
import trio

from secondaryd.errors import SecondarydError
from secondaryd.peers.serials import question
from secondaryd.report import figures
from secondaryd.store.errors import StoreError
from secondaryd.store.tables import WORDS, KnownWord
from secondaryd.wire.constants import AXFR, IXFR, OPTION_FLEET
from secondaryd.wire.fleet import MAX_STAMP, FleetOption, Word
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.zones.edits import SetHold
from tests.report.test_census import groups_of
from tests.simulation.puppet import SOA, Puppet, a, follow
from tests.simulation.world import ZONE
from tests.store.stores import wire
from tests.zones.test_versions import hosts, push, restart, roll_back, served, zone_of

HUB, EDGE, FAR = "192.0.2.100", "192.0.2.101", "192.0.2.102"


def config(name, *, follows=(), plain=(), notify=(), more=""):
    text = f'[server]\nidentity = "{name}"\n[keys.k]\nsecret = "{"QUJD" * 11}"\n'
    for at, ip in enumerate(follows):
        text += f'[remotes.up{at}]\naddress = "{ip}"\nkey = "k"\nfollow_rollback = true\n'
    primaries = [*plain, *(f"up{at}" for at in range(len(follows)))]
    return (
        f'{text}[zones."{ZONE}"]\nprimaries = {primaries}\nnotify = {list(notify)}\nallow_transfer = ["key:k"]\n{more}'
    )


async def fleet(world, more="", **timers):
    """A hub and its edge. Both have had serials 1 and 2, and the second is the larger."""
    primary = Puppet(world, **timers)
    hub = await world.node(HUB, config("hub", plain=[primary.ip], notify=[EDGE]))
    edge = await world.node(EDGE, config("edge", follows=[HUB], notify=[FAR], more=more))
    await trio.sleep(3)
    await push(hub, primary, [a("www", 2), *hosts(30)])
    assert (hub.serial(), edge.serial()) == (2, 2)
    return primary, hub, edge


@pytest.mark.parametrize("more", ["", "journal_size = 0\nmax_shrink = 10"], ids=["journal", "axfr past max_shrink"])
async def test_a_follower_restores_the_version_and_one_release_ends_it(autojump_clock, world, more):
    primary, hub, edge = await fleet(world, more)
    sent = hub.requests.transfers.sent
    await roll_back(hub)
    await trio.sleep(2)
    assert served(edge) == served(hub) and hub.requests.transfers.sent - sent == bool(more)
    assert (edge.status().rollback.by, edge.status().rollback.via, edge.status().held) == ("hub", "up0", "rollback")
    assert [one.has_followed for one in hub.status().downstreams] == [True]
    await push(hub, primary, [a("www", 3), *hosts(30)])
    await restart(edge)
    assert edge.serial() == 1
    await hub.versions.release(zone_of(hub))
    await trio.sleep(3)
    assert (edge.serial(), edge.status().state, edge.status().held) == (3, "current", None)
    assert [one.has_followed for one in hub.status().downstreams] == [True]


async def test_a_follower_whose_disk_fails_passes_the_word_on_and_obeys_once_it_can(autojump_clock, world, monkeypatch):
    def refuse(*_):
        raise StoreError("read-only file system")

    _, hub, edge = await fleet(world)
    far = await world.node(FAR, config("far", follows=[EDGE]))
    await trio.sleep(2)
    with monkeypatch.context() as patch:
        patch.setattr(edge.store.database, "_keep_reserve", refuse)
        await roll_back(hub)
        await trio.sleep(5)
        assert "hub rolled it back to serial 1, which has yet to be restored here" in edge.status().error
        assert far.status().rollback.by == "hub" and not hub.status().downstreams[0].has_followed
    await trio.sleep(30)
    assert (edge.serial(), far.serial()) == (1, 1)


async def test_a_serial_that_was_reused_is_told_apart_by_its_digest(autojump_clock, world):
    primary, hub, edge = await fleet(world)
    good = served(hub)
    primary.records = [a("www", 66)]
    await hub.refresh(whole=True)
    await trio.sleep(3)
    assert served(edge) == served(hub) != good
    await roll_back(hub)
    far = await world.node(FAR, config("far", plain=[primary.ip], follows=[EDGE]))
    await trio.sleep(5)
    assert served(edge) == served(far) == good


async def test_a_new_server_hears_an_expired_sibling_before_it_takes_the_primarys_version(autojump_clock, world):
    primary, hub, _ = await fleet(world, expire=100)
    await roll_back(hub)
    await trio.sleep(200)
    far = await world.node(FAR, config("far", plain=[primary.ip], follows=[HUB]))
    await trio.sleep(60)
    assert (hub.serial(), far.status().serial, far.status().rollback.is_restored) == (None, None, False)
    [metrics] = await figures.from_groups(await groups_of(far), far.store.now, None)
    assert (far.status().held, metrics.held) == ("rollback", [True])
    await far.versions.release(zone_of(far))
    await trio.sleep(3)
    assert far.serial() == 2


async def test_a_version_whose_time_has_run_out_stays_on_one_server(autojump_clock, world):
    _, hub, edge = await fleet(world, expire=100, refresh=10)
    await trio.sleep(200)
    with pytest.raises(SecondarydError, match="serial 1 has expired, so no follower may serve it"):
        await roll_back(edge)
    assert not (await roll_back(hub)).spreads
    await trio.sleep(20)
    assert (hub.serial(), edge.serial(), edge.status().rollback) == (1, 2, None)


async def test_a_hub_that_has_lost_its_state_can_still_release(autojump_clock, world):
    primary, hub, edge = await fleet(world)
    await roll_back(hub)
    await trio.sleep(2)
    await hub.kill()
    world.folder /= "rebuilt"
    hub = await world.node(HUB, hub.text)
    await push(hub, primary, [a("www", 3)])
    assert (hub.serial(), edge.serial()) == (3, 1)
    await hub.versions.hold(zone_of(hub))
    await hub.versions.release(zone_of(hub))
    await trio.sleep(3)
    assert edge.serial() == 1, "the end of a plain hold ends no rollback"
    with pytest.raises(SecondarydError, match="--followers"):
        await hub.versions.release(zone_of(hub))
    await hub.versions.release(zone_of(hub), followers=True)
    await trio.sleep(3)
    assert edge.serial() == 3


async def test_a_server_with_the_undone_serial_and_no_digest_has_not_followed_a_release(autojump_clock, world):
    Puppet(world, FAR, serial=2)
    primary, hub, edge = await fleet(world)
    await edge.reload(edge.text.replace('["key:k"]', f'["{HUB}"]'))
    await roll_back(hub)
    await trio.sleep(2)
    primary.records = [a("www", 3)]
    await hub.versions.release(zone_of(hub))
    await trio.sleep(30)
    assert (edge.serial(), served(edge)) == (2, served(hub))
    assert [one.has_followed for one in hub.status().downstreams] == [True]
    assert [one.has_followed for one in edge.status().downstreams] == [False]


async def test_a_follower_that_refuses_queries_is_asked_by_ixfr(autojump_clock, world):
    _, hub, edge = await fleet(world)
    await edge.reload(edge.text.replace('["key:k"]', f'["{HUB}"]\nallow_query = ["192.0.2.200"]'))
    await roll_back(hub)
    await trio.sleep(3)
    assert [one.has_followed for one in hub.status().downstreams] == [True]


async def test_an_edge_of_two_hubs_takes_a_zone_that_is_mended_under_the_restored_serial(autojump_clock, world):
    primary = Puppet(world)
    hub = await world.node(HUB, config("hub", plain=[primary.ip], notify=[EDGE, FAR]))
    other = await world.node(FAR, config("other", plain=[primary.ip], follows=[HUB], notify=[EDGE]))
    edge = await world.node(EDGE, config("edge", follows=[HUB, FAR]))
    await trio.sleep(3)
    await push(hub, primary, [a("www", 2)])
    await roll_back(hub)
    await trio.sleep(3)
    primary.serial, primary.records = 1, [a("www", 3)]
    primary.script[AXFR] = lambda request: [3, *primary.usual(request)]
    await hub.versions.release(zone_of(hub))
    await trio.sleep(60)
    assert served(edge) == served(hub)
    assert edge.ask(f"www.{ZONE}", 1).answer[0].rdata == a("www", 3).rdata
    assert other.serial() == 1


async def test_a_command_after_the_highest_stamp_is_refused(autojump_clock, world):
    _, hub, _ = await fleet(world)
    known = KnownWord(Word(MAX_STAMP - 1, False, False, 0, 0, 0, "far"))
    await hub.zones.commit(zone_of(hub), SetHold(None, known)).wait()
    with pytest.raises(SecondarydError, match="highest stamp"):
        await roll_back(hub)
    assert hub.serial() == 2


async def test_an_ixfr_says_when_it_passes_over_versions(autojump_clock, world):
    primary, hub, _ = await fleet(world)
    await hub.reload(hub.text.replace('["key:k"]', '["192.0.2.200"]'))

    def has_skipped(since):
        request = question(wire(ZONE), IXFR, edns=True, ours=primary.soa(since))
        return FleetOption.from_wire(hub.tell(request, stream=True)[0].option(OPTION_FLEET)).has_skipped

    assert not has_skipped(1)
    primary.serial += 5
    await push(hub, primary, [a("www", 3), *hosts(30)])
    jumped_to = primary.serial
    await push(hub, primary, [a("www", 4), *hosts(30)])
    assert (has_skipped(2), has_skipped(jumped_to)) == (True, False)


async def test_a_stranger_is_not_told_the_word(autojump_clock, world):
    _, hub, _ = await fleet(world)
    await roll_back(hub)
    reply = hub.tell(Message(question=Question(wire(ZONE), 6), edns=Edns(options=((OPTION_FLEET, b""),))))[0]
    assert reply.answer and reply.option(OPTION_FLEET) is None


async def test_a_followed_primary_whose_option_cannot_be_read_gives_nothing(autojump_clock, world, monkeypatch):
    primary, hub, edge = await fleet(world)
    monkeypatch.setattr(FleetOption, "to_wire", lambda _: b"\2\1x")
    await push(hub, primary, [a("www", 3)])
    assert edge.serial() == 2 and "its fleet option is malformed: its word has 1 bytes" in edge.status().error


async def test_an_soa_reply_or_a_transfer_gives_a_word_that_only_the_store_has(autojump_clock, world):
    """After a restart, the last process serves the connections that it has, and its successor writes the store."""
    primary = Puppet(world)
    node = await follow(world, primary)
    word = Word(1, True, False, 1, 0, 2, "successor")
    await node.store.write(lambda txn: WORDS.put(txn, wire(ZONE), KnownWord(word)))
    for rtype, since in (SOA, None), (AXFR, None), (AXFR, None), (IXFR, primary.soa(primary.serial)):
        (reply,) = node.tell(question(wire(ZONE), rtype, edns=True, ours=since), EDGE, stream=True)
        assert FleetOption.from_wire(reply.option(OPTION_FLEET)).word == word
