"""The census and the table of zones, on real zones in virtual time."""

import math
import random
from collections import Counter

import pytest
import trio

from secondaryd.report import advice, census, figures, health
from secondaryd.report.health import Health
from secondaryd.report.overview import TROUBLE, ZoneQuery
from secondaryd.report.primaries import primaries_of
from secondaryd.report.selection import select
from secondaryd.store.backup.rewind import LaterState, rewind
from secondaryd.wire.text import name_to_text
from secondaryd.zones.report import zone_status
from tests.harness.workloads import apex
from tests.simulation.puppet import AXFR, IXFR, SOA, WEEK, Puppet, a, follow
from tests.simulation.world import open_world
from tests.store.stores import wire
from tests.zones.test_versions import push, roll_back, zone_of

NAMES = [f"z{number:02}.example." for number in range(12)]


@pytest.fixture
async def world(tmp_path, autojump_clock):
    async with open_world(tmp_path) as world:
        yield world


class Moody(Puppet):
    """Each zone has its own serial, and some are refused."""

    def __init__(self, world, ip="192.0.2.1", **settings):
        super().__init__(world, ip, **settings)
        self.records, self.refused, self.serials = [], set(), {}
        self.script = dict.fromkeys((SOA, IXFR, AXFR), self.answer)

    def answer(self, request):
        name = name_to_text(request.question.name)
        self.serial = self.serials.get(name, 100)
        self.records = [a(f"h{number}", zone=name) for number in range(self.serial % 5 * 3)]
        return iter([self.say(request, rcode=5)] if name in self.refused else list(self.usual(request)))


async def groups_of(node, failing_caches=None):
    def status_of(zone):
        return zone_status(zone, node.store.now())

    followers = node.daemon.followers
    doubts = followers.outages, await followers.maybe_overdue()
    grouper = census.ZoneGrouper(status_of, node.store.now, failing_caches or {}, *doubts)
    return await grouper.group([*node.zones.served.values()])


async def listed(node, failing_caches=None, **query):
    zones, matching = await select(await groups_of(node, failing_caches), ZoneQuery(**query), lambda origin: origin[3])
    return [name_to_text(zone.origin) for zone in zones], matching


async def causes_of(node, failing_caches=None):
    return census.census_of(await groups_of(node, failing_caches)).causes


async def test_trouble_is_grouped_by_cause_and_each_cause_lists_all_its_zones(autojump_clock, world):
    primary = Moody(world)
    primary.refused = {NAMES[0]}
    node = await follow(world, primary, zones=NAMES, extra='[zones."file."]\nfile = "absent"\n')
    primary.refused, primary.serials = set(NAMES[:7]), {NAMES[7]: 98, NAMES[8]: 99}
    await node.versions.hold(node.zones.get(wire(NAMES[9])))
    await trio.sleep(2 * 3600)
    causes = await causes_of(node)
    assert [(cause.text, cause.health, cause.states) for cause in causes] == [
        ("192.0.2.1: SOA query answered with REFUSED", Health.CRITICAL, {"failed": 1, "retrying": 6}),
        ("the zone file was not loaded", Health.CRITICAL, {"failed": 1}),
        ("192.0.2.1: its serial is older than ours", Health.WARNING, {"retrying": 2}),
        ("held on this server", Health.OK, {"current": 1}),
    ]
    assert causes[0].first_expiry == pytest.approx(WEEK - 2 * 3600, abs=5)
    members = [sorted((await listed(node, cause=cause.ident))[0]) for cause in causes]
    assert members == [NAMES[:7], ["file."], NAMES[7:9], [NAMES[9]]]
    assert (await listed(node, state=TROUBLE))[1] == 11


async def test_zones_that_renew_but_run_out_of_time_are_trouble(autojump_clock, world):
    node = await follow(world, Moody(world, offers=WEEK // 5), zones=NAMES)
    (cause,) = await causes_of(node)
    assert (cause.text.startswith("little time is left"), cause.states) == (True, {"current": 12})


async def test_past_the_bound_on_causes_no_zone_is_lost(autojump_clock, world, monkeypatch):
    monkeypatch.setattr(census, "MAX_CAUSES", 3)
    node = await follow(world, Moody(world), zones=NAMES)
    failing = {wire(name): f"cache c{name[1:3]} fails" for name in NAMES}
    causes = await causes_of(node, failing)
    assert [cause.states.total() for cause in causes] == [9, 1, 1, 1]
    assert await listed(node, failing, cause=causes[0].ident) == (NAMES[3:], 9)


@pytest.mark.parametrize("seed", range(2))
async def test_the_census_agrees_with_each_zones_own_status(autojump_clock, world, seed, monkeypatch):
    monkeypatch.setattr(census, "MAX_CAUSES", 200 if seed else 1)
    rng, seen, names = random.Random(seed), set(), NAMES[:4]
    primaries = [Moody(world, f"192.0.2.{n}", refresh=600, retry=600, expire=2000) for n in (1, 2)]
    for primary in primaries:
        primary.refused = {NAMES[0]}
    node = await follow(world, *primaries, zones=names, extra="max_shrink = 30\n")
    for _ in range(40):
        name, primary = rng.choice(names), rng.choice(primaries)
        zone = node.zones.get(wire(name))
        match rng.randrange(5):
            case 0 | 1:
                for one in rng.choice([primaries, [primary]]):
                    one.refused ^= {name}
            case 2:
                primary.serials[name] = primary.serials.get(name, 100) + rng.randint(-2, 3)
            case 3:
                node.notify(primary.ip, name, serial=200)
            case 4 if zone.header:
                await (node.versions.release if zone.hold else node.versions.hold)(zone)
        await trio.sleep(rng.choice([0.015, 1, 500]))
        groups, statuses = await groups_of(node), [node.status(name) for name in names]
        for group in groups:
            for own in (node.status(name_to_text(zone.origin)) for zone in group.zones):
                assert (group.example.state, group.health) == (own.state, health.of_zone(own))
                assert bool(group.cause) == bool(health.of_zone(own) or own.held)
                seen.add(own.state)
        counted = census.census_of(groups)
        assert counted.records == sum(own.records for own in statuses)
        assert counted.failing == Counter(one.address for own in statuses for one in own.primaries if one.error)
    assert seen >= {"current", "retrying", "expired", "failed"}


async def test_zones_are_filtered_sorted_and_paged(autojump_clock, world, tmp_path):
    primary = Moody(world)
    primary.refused, primary.serials = {NAMES[5]}, {name: 100 - number for number, name in enumerate(NAMES)}
    (tmp_path / "own").write_text(apex("own.", 500))
    node = await follow(world, primary, zones=NAMES, extra=f'[zones."own."]\nfile = "{tmp_path}/own"\n')
    while node.status("own.").serial is None:
        await trio.sleep(0.01)
    primary.refused.add(NAMES[8])
    await node.refresh(NAMES[8])
    by_urgency = [NAMES[5], NAMES[8], "own.", *(name for name in NAMES if name not in (NAMES[5], NAMES[8]))]
    pages = [await listed(node, start=start, most=5) for start in (0, 5, 10, 15)]
    assert pages == [(by_urgency[start:][:5], 13) for start in (0, 5, 10, 15)]
    assert (await listed(node, descending=True))[0] == by_urgency[::-1]
    assert (await listed(node, order="name"))[0] == ["own.", *NAMES]
    assert (await listed(node, order="serial", most=3))[0] == [NAMES[5], NAMES[11], NAMES[10]]
    assert (await listed(node, order="expiry", descending=True, most=1))[0] == ["own."]
    assert (await listed(node, order="records", descending=True, most=2))[0] == [NAMES[1], NAMES[6]]
    assert (await listed(node, order="queries", most=2))[0] == [NAMES[0], NAMES[10]]
    assert await listed(node, role="primary") == (["own."], 1)
    assert await listed(node, state="retrying", search="Z0") == ([NAMES[8]], 1)
    assert await listed(node, search="1.example.") == ([NAMES[1], NAMES[11]], 2)


async def test_a_zone_is_found_by_any_spelling_of_its_name(autojump_clock, world):
    names = "xn--bcher-kva.example.", "other.example.", r"a\\032b.example.", f"a.{'x' * 45}."
    node = await follow(world, Moody(world), zones=names)
    for search in "bücher.example", "BÜCHER.example.", "büch", "bu\u0308cher", "xn--bcher":
        assert await listed(node, search=search) == (["xn--bcher-kva.example."], 1)
    assert await listed(node, search=f".{'x' * 45}.") == ([f"a.{'x' * 45}."], 1)
    assert await listed(node, search="a-x") == ([], 0)  # On the wire, that label's length is a hyphen.
    assert await listed(node, search=r"a\032b") == ([r"a\032b.example."], 1)


def by_name(batches):
    return {row[0]: row[1:] for batch in batches for row in zip(batch.names, *batch[2:], strict=True)}


async def test_the_figures_of_groups_are_those_of_each_zones_status(autojump_clock, world, tmp_path):
    (tmp_path / "own").write_text(apex("own."))
    primary = Moody(world, refresh=100, retry=100, expire=800)
    primary.refused = {NAMES[0]}
    primary.serials = {name: 103 + number for number, name in enumerate(NAMES)}
    extra = f'max_shrink = 10\n[zones."own."]\nfile = "{tmp_path}/own"\n'
    node = await follow(world, primary, zones=NAMES, extra=extra)
    primary.refused |= {NAMES[1]}
    primary.serials[NAMES[-1]] += 1
    await node.versions.hold(node.zones.get(wire(NAMES[9])))
    seen = set()
    for pause in 150, 1000:
        await trio.sleep(pause)
        statuses = [zone_status(zone, node.store.now()) for zone in node.zones.served.values()]
        expected = figures.from_statuses(statuses)
        found = await figures.from_groups(await groups_of(node), node.store.now, lambda origin: 0)
        assert by_name(found) == by_name([expected])
        assert set().union(*(batch.primaries for batch in found)) == expected.primaries != set()
        assert any(expected.held) and any(expected.kept_back)
        seen |= {status.state for status in statuses}
    assert seen == {"failed", "retrying", "expired", "current"}


async def test_a_zone_is_current_while_its_transfer_goes_well_and_not_once_that_has_failed(autojump_clock, world):
    def breaks_off(request):
        yield primary.say(request, primary.soa())
        yield 10
        raise ConnectionResetError

    async def shown():
        status = node.status()
        assert census.census_of(await groups_of(node)).states == {status.state: 1}
        return status.state, status.updating, status.announced_serial

    primary = Puppet(world)
    node = await follow(world, primary)
    primary.serial += 1
    primary.script[IXFR] = primary.script[AXFR] = breaks_off
    node.zones.get(wire(node.status().name)).source.request(whole=False)
    await trio.sleep(5)
    assert await shown() == ("current", True, primary.serial)
    for _ in range(20):
        await trio.sleep(20)
        assert await shown() == ("retrying", False, primary.serial)


async def primary_totals(node):
    followers = node.daemon.followers
    return await primaries_of([*node.zones.served.values()], followers.totals, followers.outages, node.store.now)


async def test_a_silent_primary_counts_for_all_its_zones_until_it_answers_any(autojump_clock, world):
    primary = Moody(world)
    spare = Moody(world, "192.0.2.2")
    extra = f'[zones."both."]\nprimaries = ["{primary.ip}", "{spare.ip}"]\n'
    node = await follow(world, primary, zones=NAMES, extra=extra)
    answering = primary.script
    primary.script = dict.fromkeys(answering, lambda _: [])
    node.notify(primary.ip, NAMES[0])
    await trio.sleep(60)
    (cause,) = await causes_of(node)
    assert (cause.health, cause.states) == (Health.WARNING, {"retrying": 1, "current": 11})
    assert [health.of_zone(node.status(name)) for name in (NAMES[5], "both.")] == [Health.WARNING, Health.OK]
    silent, *_ = await primary_totals(node)
    assert (silent.zones, silent.cut_off) == (13, 12)
    assert silent.first_expiry_in == pytest.approx(WEEK - 60, abs=5)
    primary.script = answering
    primary.refused = {NAMES[0]}
    await node.refresh(NAMES[0])
    assert [cause.states for cause in await causes_of(node)] == [{"retrying": 1}]


async def test_a_zone_whose_query_waits_past_its_next_refresh_is_overdue(autojump_clock, world):
    def slowly(request):
        yield 100
        yield from primary.usual(request)

    primary = Puppet(world, refresh=20)
    node = await follow(world, primary, extra="[limits]\nquery_timeout = 60\n")
    primary.script[SOA] = slowly
    await trio.sleep(30)
    assert (await causes_of(node), health.of_zone(node.status())) == ([], Health.OK)
    await trio.sleep(20)
    assert [cause.text for cause in await causes_of(node)] == ["the refresh is overdue"]
    assert health.of_zone(node.status()) == Health.WARNING


async def test_a_restore_that_brings_back_the_bad_version_is_trouble_and_release_comes_last(autojump_clock, world):
    primary = Puppet(world)
    replaced = await follow(world, primary, ip="192.0.2.101")
    node = await follow(world, primary)  # Its store stands for the backup.
    for one in replaced, node:
        await push(one, primary, [a("www", 66)], serial=2)
    await roll_back(replaced)
    await node.kill()
    with replaced.store.read() as later:
        node.store.committer.commit(lambda txn: rewind(txn, node.store.now(), math.inf, LaterState(later, 0.0)))
    await node.start()
    await trio.sleep(3)
    (cause,) = await causes_of(node)
    assert (node.serial(), cause.health) == (2, Health.WARNING)
    assert cause.text == cause.example.error == "held at a version that this server's rollback had undone"
    again, release = advice.next_steps(cause.example)
    assert again.command.endswith("--to 1") and release.words.startswith("mend the zone on the primary")
    await roll_back(node)
    assert (node.serial(), advice.next_steps(node.status())) == (1, [release])


async def test_a_restore_does_not_bring_back_a_rollback_that_was_released(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)  # Its store stands for the backup.
    replaced = await follow(world, primary, ip="192.0.2.101")
    for one in node, replaced:
        await push(one, primary, [a("www", 66)], serial=2)
        await roll_back(one)
    await replaced.versions.release(zone_of(replaced))
    await node.kill()
    with replaced.store.read() as later:
        node.store.committer.commit(lambda txn: rewind(txn, node.store.now(), math.inf, LaterState(later, 0.0)))
    await node.start()
    await push(node, primary, [a("www", 3)], serial=3)
    status = node.status()
    assert (status.serial, status.held, status.rollback) == (1, "hold", None)
    assert zone_of(node).word == zone_of(replaced).word
    assert [step.words for step in advice.next_steps(status)] == ["to take new versions again, run"]
    await node.versions.release(zone_of(node))
    await trio.sleep(3)
    assert node.serial() == 3
