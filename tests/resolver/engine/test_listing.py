"""What the operator is shown of the cache."""

import msgspec
import trio

from secondaryd.resolver.parent import MAX_REPLY
from secondaryd.resolver.report import CacheQuery
from secondaryd.wire.constants import A
from secondaryd.wire.expire import Scope
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, ZONE, records, wire


def shown(resolver, name, subtree=False):
    items = resolver.list_cache(CacheQuery(wire(name), subtree)).items
    return [(item.kind, item.ttl, item.security, item.source) for item in items]


async def test_each_entry_shows_its_time_source_and_validation(autojump_clock, world):
    signer = Signer(ZONE)
    await world.serve("www 60 A 192.0.2.1; a.www A 192.0.2.2; raw A 192.0.2.3", signer=signer)
    resolver = world.resolver(signer.ds, serve_stale=100, minimise=False)
    for question in "www A", "a.www A", "b A", "c A":
        await resolver.ask(question)
    await resolver.ask("raw A", cd=True)
    resolver.learn(records("theirs 90 A 192.0.2.4"))
    await trio.sleep(10)
    assert shown(resolver, "WWW") == [("answer", 50, "secure", f"{HOST}:53")]
    assert len(shown(resolver, "www", subtree=True)) == 2
    assert shown(resolver, "c") == [("nxdomain", 3590, "secure", "cached proofs")]
    assert shown(resolver, "raw")[0][2] == "unchecked"
    assert shown(resolver, "theirs") == [("answer", 80, "insecure", "a peer")]
    await trio.sleep(60)
    assert shown(resolver, "www")[0][1] == -10
    await trio.sleep(100)
    assert shown(resolver, "www") == []


async def test_markers_and_failures_are_shown_where_they_apply(autojump_clock, world):
    resolver = world.resolver()
    resolver.expire("a.b A", serial=7)
    resolver.expire("b A", Scope.SUBTREE)
    resolver.expire("other A")
    await resolver.ask("a.b A")
    page = resolver.list_cache(CacheQuery(wire("a.b")))
    assert [(one.name, one.rtype, one.scope, one.serial) for one in page.markers] == [
        (wire("b"), 0, "subtree", None),
        (wire("a.b"), A, "rrset", 7),
    ]
    assert [(item.kind, "connection refused" in item.reason) for item in page.items] == [("failure", True)]
    await trio.sleep(61)
    assert resolver.list_cache(CacheQuery(wire("@"), True)).markers == []


async def test_pages_are_bounded_and_give_every_entry_once(autojump_clock, world):
    resolver, cursor, names = world.resolver(), b"", []
    big = [
        records("big TXT x")[0]._replace(owner=wire(f"big{n}"), rdata=bytes([255, i]) * 128)
        for n in range(20)
        for i in range(200)
    ]
    small = [records("n A 192.0.2.1")[0]._replace(owner=wire(f"n{n}")) for n in range(500)]
    assert resolver.learn(big + small) == 520
    while cursor is not None:
        page = resolver.list_cache(CacheQuery(b"\0", True, cursor))
        assert len(msgspec.msgpack.encode(page)) < MAX_REPLY
        assert all(len(item.records) + item.omitted in (1, 200) for item in page.items)
        cursor, names = page.cursor, names + [item.name for item in page.items]
    assert len(names) == len(set(names)) == 520
