"""Local zones, with a store in this process in the place of the daemon's."""

import calendar
import lzma
from dataclasses import replace

import pytest
import trio

from secondaryd.content.masterfile.read import read_records
from secondaryd.resolver.cache import snapshot
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.local.special import SPECIAL_ZONES
from secondaryd.resolver.rootfiles import read_anchors
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import CNAME, DS, NXDOMAIN, SERVFAIL, A
from secondaryd.wire.ede import EDE_INVALID_DATA, extended_error
from secondaryd.wire.message import Message
from secondaryd.wire.name import ROOT, ancestors
from secondaryd.wire.record import Record
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, OTHER, ZONE, wire
from tests.store.stores import load, respond

OWN, THIRD = "own", "127.0.0.12"


class Zones:
    def __init__(self, world):
        self.world, self.origins, self.version, self.have_expired = world, set(), 0, False

    async def serve(self, body, zone=ZONE, **details):
        self.version += 1
        await self.world.serve(body, zone, OWN, serial=self.version, **details)
        self.origins.add(wire(zone))

    def remove(self, zone=ZONE):
        self.version += 1
        self.origins.remove(wire(zone))

    def catch_up(self):
        return self.version

    def origin_of(self, name):
        return next((above for above in ancestors(name) if above in self.origins), None)

    def answer(self, query, asker):
        if self.have_expired:
            return Message.from_wire(query).reply(SERVFAIL, extended_error(EDE_INVALID_DATA)).to_wire()
        return respond(self.world[OWN].store, query, tcp=True)

    def resolver(self, *anchors, **settings):
        resolver = self.world.resolver(*anchors, **{"stubs": {}, **settings})
        resolver.lookup.serve_from(self)
        return resolver


@pytest.fixture
def zones(world):
    return Zones(world)


async def test_aliases_lead_in_and_out_and_an_expiry_shows_at_once(autojump_clock, world, zones):
    await world.serve(f"in CNAME out.{ZONE}; end A 192.0.2.1; other A 192.0.2.2", "far.test.")
    resolver = zones.resolver(stubs={wire("far.test."): (UpstreamServer(HOST),)}, serve_stale=86400)
    for target, address in ("end", "192.0.2.1"), ("other", "192.0.2.2"):
        await zones.serve(f"out CNAME {target}.far.test.")
        assert await resolver.says("in.far.test. A") == address
        assert not (await resolver.ask("in.far.test. A")).reusable
    zones.have_expired = True
    assert await resolver.says("in.far.test. A") == "SERVFAIL"
    zones.have_expired = False
    assert await resolver.says("in.far.test. A") == "192.0.2.2"


async def test_a_moved_delegation_shows_at_once(autojump_clock, world, zones):
    resolver = zones.resolver()
    for host, address in (HOST, "192.0.2.1"), (OTHER, "192.0.2.2"):
        await world.serve(f"www A {address}", f"sub.{ZONE}", host)
        await zones.serve(f"sub NS ns.sub; ns.sub A {host}")
        assert [await resolver.says("www.sub A") for _ in range(2)] == [address] * 2
        assert {asked.host for asked in world.asked} == {host} and resolver.knows("www.sub A")
        world.questions()


async def test_a_delegation_that_has_been_followed_ends_with_its_record_or_its_zone(autojump_clock, world, zones):
    resolver = zones.resolver()
    await world.serve("* A 192.0.2.1", f"sub.{ZONE}")
    await zones.serve(f"sub NS ns.sub; ns.sub A {HOST}; sub DS 1 13 2 {'00' * 32}")
    assert [await resolver.says(f"{label}.sub A") for label in "ab"] == ["192.0.2.1"] * 2
    assert [record.rtype for record in (await resolver.ask("sub DS")).answer] == [DS]
    zones.have_expired = True
    assert await resolver.says("a.sub A") == "SERVFAIL"
    zones.have_expired = False
    await zones.serve("a.sub A 192.0.2.2")
    assert [await resolver.says(f"{label}.sub A") for label in "ab"] == ["192.0.2.2", "NXDOMAIN"]


async def two_views(world, zones, **settings):
    """Our zone delegates `sub`, where the forwarder sees other data."""
    await world.serve("www.sub A 192.0.2.1", host=THIRD)
    await world.serve("www A 10.0.0.1", f"sub.{ZONE}")
    await zones.serve(f"sub NS ns.sub; ns.sub A {HOST}")
    return zones.resolver(forwarders={ROOT: (UpstreamServer(THIRD),)}, **settings)


async def test_what_lies_below_a_zones_delegations_comes_and_goes_with_the_zone(autojump_clock, world, zones):
    resolver = await two_views(world, zones)
    for _ in range(2):
        assert await resolver.says("www.sub A") == "10.0.0.1"
        zones.remove()
        assert [await resolver.says("www.sub A") for _ in range(2)] == ["192.0.2.1"] * 2
        assert resolver.knows("www.sub A")
        await zones.serve(f"sub NS ns.sub; ns.sub A {HOST}")


@pytest.mark.parametrize("how", ["reload", "restart"])
async def test_nothing_outlasts_a_change_of_local_zones(autojump_clock, world, zones, how):
    resolver = await two_views(world, zones, local_zones=True)
    assert await resolver.says("www.sub A") == "10.0.0.1"
    settings = replace(resolver.settings, local_zones=False)
    if how == "reload":
        resolver.reconfigure(settings)
        resolver.lookup.serve_from(None)
    else:
        parts = snapshot.save(resolver.cache, resolver.settings)
        resolver = world.resolver(forwarders=settings.forwarders)
        list(snapshot.restore(resolver.cache, settings, parts))
    assert await resolver.says("www.sub A") == "192.0.2.1"


async def test_a_forwarders_record_below_our_delegation_does_not_keep_ours_out_of_the_cache(
    autojump_clock, world, zones
):
    def add_target(query, reply):
        reply.answer.append(Record(wire(f"www.sub.{ZONE}"), A, 60, bytes([10, 0, 0, 1])))

    resolver = await two_views(world, zones)
    await world.serve(f"in CNAME www.sub.{ZONE}", "far.test.", THIRD)
    world[THIRD].tamper = add_target
    await resolver.ask("sub SOA")
    assert [record.rtype for record in (await resolver.ask("in.far.test. A")).answer] == [CNAME, A]
    assert resolver.knows("www.sub A")


@pytest.mark.parametrize("zone", [".", "test."])
async def test_a_peers_answer_is_used_below_a_local_zones_delegation(autojump_clock, world, zones, zone):
    await zones.serve(f"far.test. NS ns.far.test.; ns.far.test. A {OTHER}", zone)
    resolver = zones.resolver(root_hints=(UpstreamServer(HOST),))
    assert resolver.learn([Record(wire("www.far.test."), A, 600, bytes([192, 0, 2, 1]))]) == 1
    assert resolver.learn([Record(wire("ours.test."), A, 600, bytes([192, 0, 2, 1]))]) == 0
    assert await resolver.says("www.far.test. A") == "192.0.2.1" and world.asked == []


async def test_a_peers_answer_from_before_the_local_root_does_not_stop_caching(autojump_clock, world, zones):
    await world.serve("www A 192.0.2.1", "far.test.", OTHER)
    resolver = zones.resolver(root_hints=(UpstreamServer(HOST),))
    assert resolver.learn([Record(wire("www.far.test."), A, 60, bytes([192, 0, 2, 1]))], secure=True) == 1
    await zones.serve(f"far.test. NS ns.far.test.; ns.far.test. A {OTHER}", ".")
    assert await resolver.says("www.far.test. A") == "192.0.2.1" and resolver.knows("www.far.test. A")


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
async def test_a_signed_zone_validates_and_a_wrong_key_is_bogus(autojump_clock, world, zones, denial):
    signer = Signer(ZONE, denial)
    await zones.serve("www A 192.0.2.1; *.wild A 192.0.2.2", signer=signer)
    resolver = zones.resolver(signer.ds)
    results = [await resolver.ask(question) for question in ("www A", "x.wild A", "www MX", "absent A")]
    assert [(result.rcode, result.secure) for result in results] == [(0, True)] * 3 + [(NXDOMAIN, True)]
    await zones.serve("www A 192.0.2.1")
    assert await resolver.says("www A") == "SERVFAIL"
    await zones.serve("www A 192.0.2.3", signer=signer)
    assert await resolver.says("www A") == "192.0.2.3" and world.asked == []


async def test_an_unsigned_private_zone_needs_no_negative_anchor(autojump_clock, world, zones):
    await zones.serve("5.1 PTR found.", "10.in-addr.arpa.")
    resolver = zones.resolver(Signer(".").ds, root_hints=(UpstreamServer(HOST),), special_zones=SPECIAL_ZONES)
    assert await resolver.says("5.1.10.in-addr.arpa. PTR") == "found." and world.asked == []


@pytest.mark.parametrize("how", ["local zone", "stub"])
async def test_a_local_root_falls_back_to_the_hints_and_keeps_private_names(autojump_clock, world, zones, how):
    root = f"test. NS ns.test.; arpa. NS ns.test.; ns.test. A {OTHER}"
    await world.serve(root, ".")
    await world.serve("* A 192.0.2.1", "test.", OTHER)
    settings = {"root_hints": (UpstreamServer(HOST),), "special_zones": SPECIAL_ZONES}
    if how == "stub":
        await world.serve(root, ".", THIRD)
        resolver = world.resolver(stubs={ROOT: (UpstreamServer(THIRD),)}, **settings)
    else:
        await zones.serve(root, ".")
        resolver = zones.resolver(**settings)
    assert [await resolver.says(q) for q in ("a.test. A", "absent. A")] == ["192.0.2.1", "NXDOMAIN"]
    assert await resolver.says("1.10.in-addr.arpa. PTR") == "NXDOMAIN"
    assert [asked.question for asked in world.asked if asked.host != THIRD] == ["a.test. A"]
    world.questions()
    zones.have_expired = world[THIRD].silent = True
    assert [await resolver.says(q) for q in ("other. A", "2.10.in-addr.arpa. PTR", "a.onion. A")] == ["NXDOMAIN"] * 3
    assert [asked.question for asked in world.asked if asked.host != THIRD] == ["other. A"]


async def test_the_real_root_zone_answers_and_validates(autojump_clock, world, zones, test_data, tmp_path):
    (tmp_path / "root").write_bytes(lzma.decompress((test_data / "root-2025103100.zone.xz").read_bytes()))
    await load(world[OWN].store, ROOT, list(read_records(tmp_path / "root")))
    zones.origins.add(ROOT)
    hints = (UpstreamServer(HOST),)
    settings = Settings(trust_anchors=read_anchors(test_data / "root-anchors.ds"), root_hints=hints)
    wall = [calendar.timegm((2025, 11, 1, 0, 0, 0))]
    engine = Engine(settings, world, wall=lambda: wall[0])
    engine.lookup.serve_from(zones)
    results = [await engine.resolve(wire("printer.lan."), A), await engine.resolve(wire("org."), DS)]
    assert [(result.rcode, result.secure) for result in results] == [(NXDOMAIN, True), (0, True)] and not world.asked
    await engine.resolve(wire("example.org."), A)
    assert world.asked and HOST not in [asked.host for asked in world.asked]  # The world has no such servers.
    world.questions()
    wall[0] += 60 * 86400
    await trio.sleep(1)
    await engine.resolve(wire("printer.lan."), A)
    assert world.asked[0].host == HOST  # The copy's signatures have run out.
