"""`allow_query` follows a zone however it came."""

import random
from pathlib import Path

import trio

from secondaryd.answer.access import access_in
from secondaryd.config import advice
from secondaryd.config.load import load_text
from secondaryd.net.hosts import pack_ip
from secondaryd.store import access
from secondaryd.store.tables import Addition
from secondaryd.wire.message import Message, Question
from tests.catalog.test_following import Producer
from tests.store.stores import wire

CONFIG = """
server.allow_query = ["10.0.0.1"]
templates.two.allow_query = ["10.0.0.2"]
templates.silent = {}
zones."one.invalid" = { primaries = "192.0.2.1", catalog = true, groups = { two = "two" } }
zones.unloaded = { primaries = "192.0.2.9" }
"""


def allowed(node, zone):
    question = Message(question=Question(wire(zone), 6))
    return [last for last in (1, 2, 3) if node.tell(question, f"10.0.0.{last}")[0].rcode != 5]


async def test_members_and_added_zones_have_it_too(autojump_clock, world):
    producer, node = Producer(world), await world.node("192.0.2.100", CONFIG)
    await producer.publish(node, "one.invalid.", "a.zones PTR a.\nb.zones PTR b.\ngroup.b.zones TXT two")
    for name, template in ("c.", None), ("d.", "two"), ("e.", "silent"):
        await node.added.add(wire(name), Addition(("192.0.2.1",), template))
    await trio.sleep(1)
    names = "one.invalid.", "unloaded.", "a.", "b.", "c.", "d.", "e."
    assert [allowed(node, name) for name in names] == [[1], [1], [1], [2], [1], [2], [1]]
    await producer.publish(node, "one.invalid.", "a.zones PTR a.\nb.zones PTR b.\ngroup.a.zones TXT two")
    await node.kill()
    await node.start()
    assert [allowed(node, name) for name in ("a.", "b.", "d.")] == [[2], [1], [2]]
    await node.reload(CONFIG.replace("server.allow_query", "#"))
    assert [allowed(node, name) for name in ("a.", "b.", "c.")] == [[2], [1, 2, 3], [1, 2, 3]]


async def test_the_stored_form_decides_as_the_access_list_does(autojump_clock, world):
    node, rng = await world.node("192.0.2.100", ""), random.Random(1)
    places = "", "any", "10.0.0.0/9", "10.128.0.1", "0.0.0.0/0", "2001:db8::/33", "::/0", "fe80::%lo/64"
    clients = "10.1.0.1", "10.128.0.1", "192.0.2.1", "2001:db8::1", "2001:db8:8000::1", "fe80::1%lo", "fe80::1"
    for _ in range(60):
        words = [(rng.choice(places), rng.choice(["", "key:k"]), rng.choice(["", "", "tls:a"])) for _ in range(3)]
        rules = [text for rule in words[: rng.randrange(4)] if (text := " ".join(rule).strip())]
        text = f'keys.k.secret = "{"A" * 43}="\nserver.allow_query = {rules}'
        acl = load_text(text, Path("config.toml")).server.allow_query
        await node.store.write(lambda txn, acl=acl: access.save(txn, [(b"\0", acl)]))
        with node.store.read() as txn:
            for client in clients:
                for known in (None, ()), (b"\1k\0", ()), (b"\1j\0", ("a",)), (b"\1k\0", ("b", "a")):
                    assert access_in(txn).allows(b"\0", pack_ip(client), known) == acl.allows(client, *known), rules


def test_check_advises_it_for_a_catalog():
    def advised(text):
        return any("allow_query" in line for line in advice.warnings(load_text(text, Path("config.toml"))))

    assert advised(CONFIG.replace("server.allow_query", "#")) and not advised(CONFIG)
