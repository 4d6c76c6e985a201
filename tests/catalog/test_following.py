import random

import pytest
import trio

from secondaryd.catalog import following as catalogs
from secondaryd.catalog import listing
from tests.simulation.puppet import AXFR, Puppet
from tests.store.stores import records_of, wire

CONFIG = """
[templates.open]
allow_transfer = ["192.0.2.0/24"]

[zones."one.invalid"]
primaries = ["192.0.2.1"]
catalog = true
groups = { public = "open" }

[zones."two.invalid"]
primaries = ["192.0.2.1"]
catalog = true

[zones."own.example"]
primaries = ["192.0.2.1"]
"""


class Producer(Puppet):
    async def publish(self, node, catalog, text, version=2):
        self.records = [r for r in self.records if not r.owner.endswith(wire(catalog))]
        self.records += records_of(catalog, f'version TXT "{version}"\n{text}')
        self.serial += 1
        node.notify(self.ip, catalog)
        await trio.sleep(2)


async def consumer(world, **timers):
    producer, node = Producer(world, **timers), await world.node("192.0.2.100", CONFIG)
    await producer.publish(
        node, "one.invalid.", "a.zones PTR a.example.\nb.zones PTR b.example.\ngroup.b.zones TXT public"
    )
    return producer, node


async def test_members_inherit_settings_and_groups_pick_templates(autojump_clock, world):
    _, node = await consumer(world)
    assert node.serial("a.example.") == node.serial("b.example.") == 2
    configs = [node.zones.get(wire(name)).config for name in ("a.example.", "b.example.")]
    assert [config.allow_transfer.allows("192.0.2.5", None) for config in configs] == [False, True]
    assert not any(config.catalog for config in configs)


async def test_the_group_for_all_other_members(autojump_clock, world):
    _, node = await consumer(world)
    await node.reload(
        node.text.replace("groups = {", 'groups = { "*" = "rest",') + "\n[templates.rest]\nixfr = false\n"
    )
    assert [node.zones.get(wire(name)).config.ixfr for name in ("a.example.", "b.example.", "one.invalid.")] == [
        False,
        True,
        True,
    ]


async def test_members_come_and_go_but_a_configured_zone_is_never_taken(autojump_clock, world):
    producer, node = await consumer(world)
    await producer.publish(node, "one.invalid.", "c.zones PTR c.example.\no.zones PTR own.example.")
    assert [node.ask(f"{label}.example.").rcode for label in ("a", "c", "own")] == [5, 0, 0]
    await producer.publish(node, "one.invalid.", "")
    assert [node.ask(f"{label}.example.").rcode for label in ("a", "c", "own")] == [5, 5, 0]


async def test_members_survive_a_restart_without_their_primary(autojump_clock, world):
    _, node = await consumer(world)
    await node.kill()
    world.hosts.clear()
    await node.start()
    assert node.serial("a.example.") == node.serial("b.example.") == 2


async def test_a_broken_or_expired_catalog_changes_nothing(autojump_clock, world):
    producer, node = await consumer(world, refresh=10, expire=100)
    await producer.publish(node, "one.invalid.", "", version=1)
    assert "catalog not applied" in node.status("one.invalid.").error
    assert node.serial("a.example.")
    producer.script[6] = lambda request: producer.usual(
        request, rcode=2 * request.question.name.endswith(wire("invalid."))
    )
    await trio.sleep(200)
    await node.reload()
    await trio.sleep(1)
    assert (node.status("one.invalid.").state, node.status("a.example.").state) == ("expired", "current")


async def test_a_new_member_label_starts_the_zone_afresh(autojump_clock, world):
    producer, node = await consumer(world)
    before = producer.count(AXFR)
    await producer.publish(node, "one.invalid.", "fresh.zones PTR a.example.\nb.zones PTR b.example.")
    assert (producer.count(AXFR) - before, node.serial("a.example.")) == (1, 3)


async def test_a_member_moves_only_when_its_catalog_gives_it_up(autojump_clock, world):
    producer, node = await consumer(world)
    await producer.publish(node, "two.invalid.", "a.zones PTR a.example.")
    assert node.status("a.example.").catalog == "one.invalid."
    await producer.publish(node, "one.invalid.", "a.zones PTR a.example.\ncoo.a.zones PTR two.invalid.")
    assert (node.status("a.example.").catalog, node.serial("a.example.")) == ("two.invalid.", 2)


@pytest.mark.parametrize("fault", ["broken", "expired"])
async def test_a_catalog_that_is_broken_or_expired_gives_up_no_member(autojump_clock, world, fault):
    producer, node = await consumer(world, refresh=10, expire=100)
    leaving = "a.zones PTR a.example.\ncoo.a.zones PTR two.invalid."
    await producer.publish(node, "one.invalid.", leaving)
    if fault == "broken":
        await producer.publish(node, "one.invalid.", leaving, version=1)
    else:
        producer.script[6] = lambda ask: producer.usual(ask, rcode=2 * (ask.question.name == wire("one.invalid.")))
        await trio.sleep(200)
    await producer.publish(node, "two.invalid.", "a.zones PTR a.example.")
    assert node.status("a.example.").catalog == "one.invalid."
    producer.script.clear()
    await producer.publish(node, "one.invalid.", leaving)
    assert node.status("a.example.").catalog == "two.invalid."


async def test_a_catalog_past_max_members_changes_nothing(autojump_clock, world):
    producer, node = await consumer(world)
    await node.reload(CONFIG.replace("groups =", "max_members = 2\ngroups ="))
    await producer.publish(node, "one.invalid.", "c.zones PTR c.\nd.zones PTR d.\ne.zones PTR e.")
    assert "max_members (2)" in node.status("one.invalid.").error
    assert (node.ask("a.example.").rcode, node.ask("c.").rcode) == (0, 5)


async def test_a_zone_that_is_no_longer_a_catalog_is_not_reported_as_a_broken_one(autojump_clock, world):
    _, node = await consumer(world)
    assert "no version record" in node.status("two.invalid.").error
    await node.reload(CONFIG.replace("catalog = true\n\n", "\n"))
    await trio.sleep(2)
    assert (node.status("two.invalid.").state, node.status("two.invalid.").error) == ("current", None)


async def test_dropping_a_catalog_drops_its_members(autojump_clock, world):
    _, node = await consumer(world)
    await node.reload("")
    assert (node.ask("a.example.").rcode, node.zones.served) == (5, {})


async def test_allow_members_confines_a_catalog_also_after_a_reload(autojump_clock, world):
    def confined(names):
        return CONFIG.replace("groups =", f"allow_members = {names}\ngroups =")

    producer, node = Producer(world), await world.node("192.0.2.100", confined(["A.example", "test"]))
    names = "a.example.", "sub.a.example.", "aa.example.", "example.", "b.test."
    await producer.publish(node, "one.invalid.", "".join(f"m{n}.zones PTR {name}\n" for n, name in enumerate(names)))
    assert [wire(name) in node.zones.served for name in names] == [True, True, False, False, True]
    await node.reload(confined(["example"]))
    assert wire("b.test.") not in node.zones.served
    await trio.sleep(2)
    assert [node.serial(name) for name in names] == [2, 2, 2, 2, None]


@pytest.mark.parametrize("seed", range(12))
async def test_following_a_catalogs_changes_gives_what_reading_it_whole_does(autojump_clock, world, seed):
    rng, producer, lines = random.Random(seed), Producer(world), set()
    config = CONFIG.replace("groups =", "max_members = 4\ngroups =")
    node, reference = await world.node("192.0.2.100", config), await world.node("192.0.2.101", config)
    choices = [f"{label}.zones PTR {name}.example." for label in "pqrstu" for name in ("a", "b", "c", "d", "e", "own")]
    choices += [f"group.{label}.zones TXT public" for label in "pqr"] + ["coo.p.zones PTR two.invalid."]
    for _ in range(25):
        lines ^= {rng.choice(sorted(lines) if lines and rng.random() < len(lines) / 7 else choices)}
        await producer.publish(node, "one.invalid.", "\n".join(sorted(lines)))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(listing, "MAX_CHANGE_BYTES", 0)
            await reference.refresh("one.invalid.")
            await trio.sleep(1)
        assert node.zones.roster.members == reference.zones.roster.members
        assert node.zones.served.keys() == reference.zones.served.keys()
        assert (node.status("one.invalid.").error is None) == (reference.status("one.invalid.").error is None)


async def test_one_new_member_does_not_make_us_read_the_others(autojump_clock, world, monkeypatch):
    producer, node = await consumer(world)
    monkeypatch.setattr(catalogs, "listing", None)
    await producer.publish(node, "one.invalid.", "a.zones PTR a.example.\nc.zones PTR c.example.")
    assert [node.ask(f"{label}.example.").rcode for label in "abc"] == [0, 5, 0]
