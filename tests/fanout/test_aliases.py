import pytest
import trio
import trio.testing

from secondaryd.fanout.drivers.base import FlushBatch
from secondaryd.fanout.plan import aliases
from secondaryd.fanout.plan.aliases import AliasIndex
from secondaryd.fanout.send.indexer import Indexer
from secondaryd.wire.text import name_from_text
from tests.fanout.zones import ORIGIN, flush, name, targets, version
from tests.store.stores import load, open_store, records_of

OTHER = name_from_text("other.test.")
CASES = {
    "chain": ("a CNAME b; b CNAME T; c CNAME x; d CNAME sub.t", "t A", "a b"),
    "subtree": ("a CNAME x.t; b CNAME tt; c DNAME y.t", "t NS subtree", "a c"),
    "through a DNAME": ("tree DNAME left; a CNAME x.tree; b CNAME y.tree", "x.left A", "x.tree a"),
    "a DNAME does not redirect its own name": ("tree DNAME left", "left A", ""),
    "into a changed DNAME": ("tree DNAME left; a CNAME x.tree", "tree DNAME subtree", "a"),
    "wildcard": ("*.w CNAME t; a CNAME any.w", "t A", "w a"),
    "loop": ("a CNAME b; b CNAME a", "a CNAME", "a b"),
}


def anywhere(_):
    return True


def names(flushes):
    return [each.name for each in flushes]


def indexed(body, **options):
    index = AliasIndex()
    index.update(ORIGIN, (), version(body), **options)
    return index


@pytest.mark.parametrize(("body", "changed", "expected"), CASES.values(), ids=CASES)
def test_aliases_are_followed_backwards(body, changed, expected):
    assert set(names(indexed(body).leading_into([flush(changed)], anywhere))) == {
        name(each) for each in expected.split()
    }


@pytest.mark.parametrize("changed", ["t A", "@ SOA subtree"])
def test_aliases_in_other_zones_count_if_they_share_the_cache(changed):
    index = indexed("")
    index.update(OTHER, (), records_of("other.test.", "a CNAME t.fan.test.\nb CNAME a"))
    assert names(index.leading_into([flush(changed)], anywhere)) == [b"\1a" + OTHER, b"\1b" + OTHER]
    assert index.leading_into([flush(changed)], ORIGIN.__eq__) == []


@pytest.mark.parametrize("body", ["; ".join(f"a{n} CNAME x.t" for n in range(600)), "a.t DNAME t; b.t DNAME t"])
def test_too_many_aliases_name_their_zone(body):
    found = names(indexed(body).leading_into([flush("x.t A")], anywhere))
    assert ORIGIN in found
    assert len(found) <= aliases.MAX_FOUND + 1


def test_an_address_is_also_in_the_additional_sections_of_those_that_name_it():
    index = indexed("mail MX 1 t; _s SRV 0 0 1 t; sub NS t; a CNAME mail; far MX 1 mail; b MX 1 x", additional=True)
    assert index.leading_into([flush("t A")], anywhere) == []
    found = index.leading_into([flush("t A")], anywhere, additional=True)
    assert targets(found) == targets(map(flush, ["mail ANY name", "_s ANY name", "sub ANY subtree", "a ANY name"]))


async def following(nursery, folder, body):
    store = open_store(folder)
    await load(store, ORIGIN, version(body))
    indexer = Indexer(store)
    indexer.track(ORIGIN)
    nursery.start_soon(indexer.run)
    return store, indexer


def into_t(indexer):
    return names(indexer.leading_into(FlushBatch(ORIGIN, [flush("t A")]), anywhere))


async def test_the_apex_stands_in_until_the_zone_is_read_and_changes_are_followed(nursery, tmp_path):
    store, indexer = await following(nursery, tmp_path, "a CNAME t")
    assert into_t(indexer) == [ORIGIN]
    await trio.testing.wait_all_tasks_blocked()
    assert into_t(indexer) == [name("a")]
    indexer.apply(await load(store, ORIGIN, version("a CNAME x; b CNAME t", 2)))
    assert into_t(indexer) == [name("b")]


async def test_a_change_during_the_reading_wins(nursery, tmp_path, monkeypatch):
    go_on = trio.Event()

    class Held:
        rest = staticmethod(go_on.wait)

    monkeypatch.setattr("secondaryd.fanout.send.indexer.Pace", Held)
    store, indexer = await following(nursery, tmp_path, "z CNAME t")
    await trio.testing.wait_all_tasks_blocked()
    indexer.apply(await load(store, ORIGIN, version("y CNAME t", 2)))
    go_on.set()
    await trio.testing.wait_all_tasks_blocked()
    assert into_t(indexer) == [name("y")]


async def test_a_zone_that_does_not_fit_is_flushed_from_its_apex(nursery, tmp_path, monkeypatch):
    monkeypatch.setattr(aliases, "MAX_ALIASES", 2)
    _, indexer = await following(nursery, tmp_path, "a CNAME t; b CNAME t; c CNAME t")
    await trio.testing.wait_all_tasks_blocked()
    assert into_t(indexer) == [ORIGIN]
    assert await indexer.missing(anywhere) == ORIGIN
