"""Holds, versions that are kept back, and rollback."""

import random
import time

import pytest
import trio

from secondaryd.errors import SecondarydError
from secondaryd.report import changes
from secondaryd.report.advice import next_steps
from secondaryd.store.data import patch
from secondaryd.store.draft import Draft
from secondaryd.wire.record import Record
from tests.simulation.puppet import AXFR, IXFR, SOA, Puppet, a, follow
from tests.simulation.world import ZONE, open_world
from tests.store.stores import records_of, wire

GUARDED = "max_shrink = 50\n"


def zone_of(node, name=ZONE):
    return node.zones.get(wire(name))


def served(node):
    with node.store.snapshot(wire(ZONE)) as snapshot:
        return sorted(snapshot.records())


def whole(primary):
    return sorted([primary.soa(), Record(wire(ZONE), 2, 300, b"\0"), *primary.records])


def hosts(count):
    return [a(f"h{number}") for number in range(count)]


async def push(node, primary, records, serial=None):
    primary.serial, primary.records = primary.serial + 1 if serial is None else serial, records
    node.notify(primary.ip, serial=primary.serial)
    await trio.sleep(3)


async def roll_back(node, index=-2, name=ZONE, dry_run=False):
    """To the version at that place in the history."""
    step = node.versions.history(zone_of(node, name))[index + 1].step
    return await node.versions.rollback(zone_of(node, name), step, dry_run=dry_run)


async def restart(node):
    await node.kill()
    await node.start()
    await trio.sleep(1)


def random_records(rng):
    names = ["a", "b", "*.b", "x.y.z", "Mixed", "0" * 32]
    kinds = [(1, b"\1\2\3\4"), (1, b"\1\2\3\5"), (16, b"\1t"), (5, b"\1T\0"), (50, b"\1\0\0\0\0\1a"), (999, b"")]
    picked = [(name, *kind) for name in names for kind in kinds if rng.random() < 0.3]
    return [Record(wire(f"{name}.{ZONE}"), rtype, rng.choice((5, 60)), rdata) for name, rtype, rdata in picked]


@pytest.mark.parametrize("seed", range(25))
async def test_rollback_gives_exactly_any_version_and_release_exactly_the_primarys(
    tmp_path, autojump_clock, monkeypatch, seed
):
    monkeypatch.setattr(patch, "MAX_NODES", 2 if seed % 3 == 0 else 1000)
    monkeypatch.setattr(patch, "MAX_MEMORY", 500 if seed % 6 == 0 else 1 << 20)
    async with open_world(tmp_path, seed) as world:
        rng, primary = random.Random(seed), Puppet(world, serial=2**32 - 3)
        node = await follow(world, primary)
        contents = [whole(primary)]

        def note_new_version():
            if len(node.versions.history(zone_of(node))) > len(contents):
                contents.append(served(node))

        for _ in range(4):
            for _ in range(rng.randint(1, 3)):
                await push(node, primary, random_records(rng), (primary.serial + rng.choice((1, 1, 5, 0, -2))) % 2**32)
                assert await node.refresh(whole=True) is None
                assert served(node) == whole(primary)
                note_new_version()
            history, (start, end) = node.versions.history(zone_of(node)), rng.sample(range(len(contents)), 2)
            found = changes.between(history, start, end, lambda step: node.versions.step_records(zone_of(node), step))
            assert set(found.removed) == set(contents[start]) - set(contents[end])
            assert set(found.added) == set(contents[end]) - set(contents[start])
            for _ in range(rng.randint(1, 2)):
                await roll_back(node, target := rng.randrange(len(contents) - 1))
                note_new_version()
                if rng.random() < 0.3:
                    await restart(node)
                await push(node, primary, primary.records, primary.serial)
                assert served(node) == contents[target]
            await node.versions.release(zone_of(node))
            await trio.sleep(3)
            assert (served(node), node.status().state) == (whole(primary), "current")
            note_new_version()


async def test_a_version_that_loses_too_much_waits_and_a_later_one_that_passes_is_taken(autojump_clock, world):
    primary = Puppet(world, refresh=10)
    primary.records = hosts(98)
    node = await follow(world, primary, extra=GUARDED)
    await push(node, primary, hosts(47))
    transfers = primary.count(AXFR) + primary.count(IXFR)
    await trio.sleep(100)
    await restart(node)
    status = node.status()
    assert (node.serial(), status.state, status.waiting_serial, status.updating) == (1, "retrying", 2, False)
    assert "51 of 100 records" in status.error
    assert primary.count(AXFR) + primary.count(IXFR) == transfers
    await push(node, primary, hosts(48))
    assert (node.serial(), node.status().state, node.status().waiting_serial) == (3, "current", None)


@pytest.mark.parametrize("journal", ["32M", 0])
async def test_release_accepts_the_waiting_version_with_the_primary_down(autojump_clock, world, journal):
    primary = Puppet(world, offers=5000)
    primary.records = hosts(50)
    node = await follow(world, primary, extra=f'{GUARDED}journal_size = "{journal}"\n')
    await push(node, primary, [a("only")])
    del world.hosts[primary.ip]
    await trio.sleep(1000)
    await restart(node)
    assert await node.versions.release(zone_of(node)) is False
    assert served(node) == whole(primary)
    assert node.timer() <= 4000
    with pytest.raises(SecondarydError, match="is not held"):
        await node.versions.release(zone_of(node))


@pytest.mark.parametrize("pushed", ["before the hold", "during the hold"])
async def test_a_repeated_release_does_not_accept_a_bad_push(autojump_clock, world, pushed):
    primary = Puppet(world, refresh=10)
    primary.records = hosts(50)
    node = await follow(world, primary, extra=GUARDED)
    if pushed == "before the hold":
        await push(node, primary, [])
    await node.versions.hold(zone_of(node))
    if pushed == "during the hold":
        await push(node, primary, [])
    with pytest.raises(SecondarydError, match="is held"):
        await node.versions.accept(zone_of(node), 2)
    assert await node.versions.release(zone_of(node)) is True
    for _ in range(2):
        await trio.sleep(100)
        with pytest.raises(SecondarydError, match=r"has already ended.*50 of 52 records.*--serial 2"):
            await node.versions.release(zone_of(node))
        await restart(node)
    with pytest.raises(SecondarydError, match="has serial 2, not 3"):
        await node.versions.accept(zone_of(node), 3)
    assert node.serial() == 1
    await node.versions.accept(zone_of(node), 2)
    assert served(node) == whole(primary)


@pytest.mark.parametrize("then", ["renewed", "changed"])
async def test_a_hold_that_ended_well_does_not_hinder_a_later_release(autojump_clock, world, then):
    primary = Puppet(world, refresh=10)
    primary.records = hosts(50)
    node = await follow(world, primary, extra=GUARDED)
    await node.versions.hold(zone_of(node))
    await node.versions.release(zone_of(node))
    await (trio.sleep(11) if then == "renewed" else push(node, primary, hosts(51)))
    await push(node, primary, [])
    assert await node.versions.release(zone_of(node)) is False
    assert served(node) == whole(primary)


async def test_a_waiting_version_that_the_primary_withdraws_is_dropped(autojump_clock, world):
    primary = Puppet(world)
    primary.records = before = hosts(50)
    node = await follow(world, primary, extra=GUARDED)
    await push(node, primary, [])
    await push(node, primary, before, serial=1)
    await trio.sleep(700)
    assert (node.status().state, node.status().waiting_serial) == ("current", None)
    with node.store.read() as txn:
        assert list(txn.journal.items()) == []


async def test_without_max_shrink_a_large_loss_is_taken_with_a_warning(autojump_clock, world, caplog):
    primary = Puppet(world)
    primary.records = hosts(50)
    node = await follow(world, primary)
    await push(node, primary, [a(f"other{number}") for number in range(50)])
    assert "shrinks" not in caplog.text
    await push(node, primary, [])
    assert node.serial() == 3
    assert 'zone shrinks by over half: zone=example. serial=3 loses="50 of 52 records"' in caplog.text


async def test_a_catalog_that_swaps_or_relabels_most_members_waits(autojump_clock, world):
    def listing(label, names):
        lines = [f"{label}{number}.zones PTR {name}.test." for number, name in enumerate(names)]
        return records_of(ZONE, "\n".join(['version TXT "2"', *lines]))

    primary = Puppet(world)
    primary.records = listing("m", "abcd")
    node = await follow(world, primary, extra=f"catalog = true\n{GUARDED}")
    await push(node, primary, listing("n", "abcd"))
    assert (node.serial(), "4 of 4 members" in node.status().error) == (1, True)
    await node.versions.release(zone_of(node))
    await trio.sleep(1)
    await push(node, primary, listing("n", "axyz"))
    assert ("3 of 4 members" in node.status().error, node.ask("b.test.").rcode) == (True, 0)
    await node.versions.release(zone_of(node))
    await trio.sleep(1)
    assert (node.ask("b.test.").rcode, node.ask("x.test.").rcode) == (5, 0)
    del world.hosts[primary.ip]
    await roll_back(node)
    await trio.sleep(1)
    assert (node.ask("b.test.").rcode, node.ask("x.test.").rcode) == (0, 5)


async def test_a_file_that_is_cut_short_waits_and_a_held_file_is_not_read(autojump_clock, world):
    async def reload(serial, count):
        lines = [f"@ 60 SOA ns admin {serial} 60 60 600 60", "@ NS ns", *(f"h{n} A 192.0.2.1" for n in range(count))]
        (world.folder / "zone").write_text("\n".join(lines) + "\n")
        [reading] = (await node.reload(f'[zones."{ZONE}"]\nfile = "../zone"\n{GUARDED}')).values()
        await reading.wait()
        return reading.error

    node = await world.node("192.0.2.1", "")
    assert await reload(1, 20) is None
    assert "kept back" in await reload(2, 1)
    assert node.status().error.endswith("; `secondaryd status` says what to do")
    assert next_steps(node.status())[-1].command.endswith(" --serial 2")
    assert (await reload(1, 20), await trio.sleep(1), node.status().state) == (None, None, "current")
    assert await reload(3, 21) is None
    await roll_back(node)
    assert "its file is not served" in node.status().error
    assert ("held" in await reload(4, 22), node.serial(), node.timer()) == (True, 1, 600)
    await node.versions.release(zone_of(node))
    assert (await reload(3, 21), node.serial(), node.status().state) == (None, 3, "current")


async def test_a_held_zone_is_renewed_until_the_primary_moves_on_and_then_dies_on_time(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=100)
    node = await follow(world, primary)
    assert [await node.versions.hold(zone_of(node)) for _ in range(2)] == [True, False]
    await trio.sleep(500)
    assert (node.status().state, node.status().held) == ("current", "hold")
    await push(node, primary, [a("new")])
    await node.reload(node.text + "ixfr = false\n")
    await restart(node)
    assert "held" in await node.refresh(whole=True)
    assert ("serial 2 is not taken" in node.status().error, node.serial()) == (True, 1)
    await trio.sleep(97)
    assert node.serial() is None
    await node.versions.release(zone_of(node))
    await trio.sleep(1)
    assert (node.serial(), node.status().state) == (2, "current")


async def test_a_hold_stops_a_transfer_that_is_under_way(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    primary.script[IXFR] = lambda request: iter([4, *primary.usual(request)])
    await push(node, primary, [a("new")])
    await node.versions.hold(zone_of(node))
    await trio.sleep(60)
    assert node.serial() == 1


async def test_a_rollback_to_a_serial_that_was_reused_is_not_renewed_by_that_serial(autojump_clock, world):
    primary = Puppet(world, refresh=10, expire=100)
    node = await follow(world, primary)
    primary.records = [a("other")]
    await node.refresh(whole=True)
    await roll_back(node)
    await trio.sleep(20)
    assert "not renewed" in node.status().error
    await trio.sleep(81)
    assert node.serial() is None


async def test_a_dry_run_changes_nothing_and_a_rollback_gives_back_the_time_that_was_left(autojump_clock, world):
    primary = Puppet(world, offers=9000)
    node = await follow(world, primary, extra='notify = ["192.0.2.50"]\n')
    primary.offers = 500
    await push(node, primary, [a("bad")])
    done = await roll_back(node, dry_run=True)
    assert (done.serial, done.was, done.downstreams) == (1, 2, ["192.0.2.50:53"])
    assert (node.serial(), node.status().held) == (2, None)
    await roll_back(node)
    assert (node.serial(), node.status().held) == (1, "rollback")
    assert 8990 < node.timer() < 8997


@pytest.mark.parametrize(("lifetimes", "is_refused"), [([-60], True), ([3600], False), ([-60, 3600], False)])
async def test_a_version_whose_signatures_have_run_out_is_refused(autojump_clock, world, lifetimes, is_refused):
    def signature(lifetime):
        fields = b"\0\1\x0d\2\0\0\1\0" + int(time.time() + lifetime).to_bytes(4) + bytes(6) + wire(ZONE) + b"sig"
        return Record(wire(f"www.{ZONE}"), 46, 300, fields)

    primary = Puppet(world)
    primary.records = [a("www"), *map(signature, lifetimes)]
    node = await follow(world, primary)
    await push(node, primary, [a("www"), signature(9000)])
    if is_refused:
        with pytest.raises(SecondarydError, match=r"signature of www\.example\. A expired"):
            await roll_back(node)
        await push(node, primary, [a("www")])
        assert (node.serial(), node.status().held) == (3, None)
    else:
        assert 3500 < (await roll_back(node)).signatures_expire_in <= 3600
        assert node.serial() == 1


async def test_a_rollback_that_a_removal_and_return_overtake_changes_nothing(autojump_clock, world, monkeypatch):
    primary = Puppet(world)
    node = await follow(world, primary)
    await push(node, primary, [a("bad")])
    text = node.text
    del world.hosts[primary.ip]

    class Slow(Draft):
        async def compare(self, **options):
            await node.reload("")
            await node.reload(text)
            return await super().compare(**options)

    monkeypatch.setattr("secondaryd.zones.admission.Draft", Slow)
    with pytest.raises(SecondarydError, match="changed meanwhile"):
        await roll_back(node)
    assert (node.serial(), node.status().serial, node.status().held) == (2, 2, None)


async def test_each_rollback_goes_further_back_among_versions_of_one_serial(autojump_clock, world):
    primary = Puppet(world)
    node = await follow(world, primary)
    contents = []
    for name in "abc":
        contents.append(served(node))
        primary.records = [a(name)]
        await node.refresh(whole=True)
    while contents:
        await roll_back(node, changes.before_last_change(node.versions.history(zone_of(node))))
        assert served(node) == contents.pop()
    with pytest.raises(SecondarydError, match="no earlier version"):
        changes.before_last_change(node.versions.history(zone_of(node)))


async def test_a_rollback_writes_what_the_change_did_and_not_the_zone(autojump_clock, world):
    primary = Puppet(world)
    primary.records = hosts(1500)
    node = await follow(world, primary)
    soa = primary.soa
    primary.script[IXFR] = lambda request: iter([primary.say(request, soa(2), soa(1), soa(2), a("bad"), soa(2))])
    await push(node, primary, primary.records)
    generation = zone_of(node).header.generation
    await roll_back(node)
    assert (node.serial(), zone_of(node).header.generation, primary.count(SOA) > 0) == (1, generation, True)
