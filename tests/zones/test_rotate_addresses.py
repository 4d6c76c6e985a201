"""Workers learn from the store which zones have `rotate_addresses`."""

from secondaryd.store.tables import ROTATING, Addition
from tests.catalog.test_following import Producer
from tests.store.stores import wire


async def test_the_setting_follows_a_zone_however_it_came(autojump_clock, world):
    config = """
    templates.turning.rotate_addresses = true
    zones."one.invalid" = { primaries = "192.0.2.1", catalog = true, groups = { two = "turning" } }
    """
    producer, node = Producer(world), await world.node("192.0.2.100", config)

    def rotating():
        with node.store.read() as txn:
            return [origin for origin, _ in ROTATING.items(txn)]

    await producer.publish(node, "one.invalid.", "a.zones PTR a.\nb.zones PTR b.\ngroup.b.zones TXT two")
    await node.added.add(wire("c."), Addition(("192.0.2.1",), "turning"))
    assert rotating() == [wire("b."), wire("c.")]
    await producer.publish(node, "one.invalid.", "a.zones PTR a.\nb.zones PTR b.\ngroup.a.zones TXT two")
    assert rotating() == [wire("a."), wire("c.")]
    await node.reload(config.replace("addresses = true", "addresses = false"))
    assert rotating() == []
