"""What an EXPIRE message deletes, and how the old data is kept from coming back."""

from functools import partial
from types import SimpleNamespace

import pytest
import trio

from secondaryd.resolver.cache import markers, table
from secondaryd.resolver.cache.markers import Markers, Verdict, Version
from secondaryd.wire.constants import A
from secondaryd.wire.expire import Scope
from secondaryd.wire.text import name_from_text
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, ORIGIN, OTHER, ZONE, records, wire

BODY = """www A 192.0.2.1; www TXT hello; x.www A 192.0.2.2; alias CNAME www; wwww A 192.0.2.3
tree DNAME left; x.left A 192.0.2.4; *.wild A 192.0.2.5"""
WARM = ["www A", "www TXT", "www AAAA", "x.www A", "alias A", "alias CNAME", "wwww A", "x.tree A", "x.left A"]
WARM += ["gone A", "lost A", "a.wild A", "b.wild A", "@ SOA"]


@pytest.mark.parametrize("denial", [None, "nsec", "nsec3"])
@pytest.mark.parametrize(
    ("expired", "scope", "lost"),
    [
        ("WWW A", Scope.RRSET, ["www A", "alias A"]),
        ("www AAAA", Scope.RRSET, ["www AAAA"]),
        ("www CNAME", Scope.RRSET, ["www AAAA"]),
        ("alias CNAME", Scope.RRSET, ["alias A", "alias CNAME"]),
        ("tree DNAME", Scope.RRSET, ["x.tree A"]),
        ("x.left A", Scope.RRSET, ["x.tree A", "x.left A"]),
        ("gone MX", Scope.RRSET, ["gone A"]),
        ("deep.below.gone A", Scope.RRSET, ["gone A"]),
        ("a.wild A", Scope.RRSET, ["a.wild A"]),
        ("@ SOA", Scope.RRSET, ["@ SOA"]),
        ("www A", Scope.NAME, ["www A", "www TXT", "www AAAA", "alias A"]),
        ("www A", Scope.SUBTREE, ["www A", "www TXT", "www AAAA", "x.www A", "alias A"]),
        ("wild A", Scope.SUBTREE, ["a.wild A", "b.wild A"]),
        ("@ SOA", Scope.SUBTREE, WARM),
    ],
)
async def test_exactly_what_depends_on_the_rrset_goes(autojump_clock, world, denial, expired, scope, lost):
    signer = denial and Signer(ZONE, denial)
    await world.serve(BODY, signer=signer)
    dropped = set()
    resolver = world.resolver(*[signer.ds] if signer else [], dependents=SimpleNamespace(drop=dropped.add))
    sources = {question: (await resolver.ask(question)).sources for question in WARM}
    dropped.clear()
    resolver.expire(expired, scope)
    assert [question for question in WARM if not resolver.knows(question)] == lost
    assert [question for question in WARM if dropped.intersection(sources[question])] == lost


async def test_a_large_subtree_goes_at_once_and_is_swept_later(autojump_clock, world, monkeypatch):
    monkeypatch.setattr(table, "SWEEP_SLICE", 10)
    await world.serve("*.big A 192.0.2.1; www A 192.0.2.1")
    calls = []
    dependents = SimpleNamespace(drop=lambda entry: None, clear=partial(calls.append, "many"))
    resolver = world.resolver(minimise=False, dependents=dependents)
    names = [f"n{index}.big A" for index in range(100)]
    for question in ["www A", *names]:
        await resolver.ask(question)
    resolver.expire("big A", Scope.SUBTREE, serial=1)
    assert (len(resolver.cache), calls) == (91, ["many"])
    assert not any(map(resolver.knows, names[50:]))
    await resolver.ask("n49.big A")
    while resolver.cache.tidy():
        pass
    assert len(resolver.cache) == 2
    assert resolver.knows("www A") and resolver.knows("n49.big A")


async def test_a_new_delegation_takes_effect_at_once(autojump_clock, world):
    await world.serve("sub NS ns.sub; ns.sub A 127.0.0.21")
    await world.serve("* A 192.0.2.1", "sub.z.test.", "127.0.0.21")
    await world.serve("* A 192.0.2.2", "sub.z.test.", "127.0.0.22")
    resolver = world.resolver()
    assert await resolver.says("a.sub A") == "192.0.2.1"
    await resolver.ask("sub NS")
    await world.serve("sub NS new.sub; new.sub A 127.0.0.22", serial=2)
    assert await resolver.says("b.sub A") == "192.0.2.1"
    resolver.expire("sub NS", serial=2)
    assert not resolver.knows("sub NS")
    assert await resolver.says("c.sub A") == "192.0.2.2"


@pytest.mark.parametrize(
    ("expired", "scope", "asked"), [("sub DS", Scope.RRSET, []), ("sub A", Scope.NAME, ["sub DNSKEY"])]
)
async def test_a_ds_change_validates_the_data_below_again_without_fetching_it(
    autojump_clock, world, expired, scope, asked
):
    parent, child = Signer(ZONE), Signer("sub.z.test.")
    delegation = f"sub NS ns.sub; ns.sub A {OTHER}"
    await world.serve(delegation, signer=parent)
    await world.serve("www A 192.0.2.1", child.zone, OTHER, signer=child)
    resolver = world.resolver(parent.ds)
    assert not (await resolver.ask("www.sub A")).secure
    await world.serve(f"{delegation}; sub DS {child.ds_text()}", serial=2, signer=parent)
    world.questions()
    resolver.expire(expired, scope, serial=2)
    assert (await resolver.ask("www.sub A")).secure
    assert world.questions() == ["sub DS", *asked, "sub DNSKEY"]


async def test_data_under_a_withdrawn_key_is_fetched_again(autojump_clock, world):
    old, new = Signer(ZONE), Signer(ZONE, label="new")
    await world.serve("www A 192.0.2.1", signer=old)
    resolver = world.resolver(old.ds, new.ds)
    await resolver.ask("www A")
    await world.serve("www A 192.0.2.2", serial=2, signer=new)
    resolver.expire("@ DNSKEY", serial=2)
    assert await resolver.says("www A") == "192.0.2.2"
    assert (await resolver.ask("www A")).secure


@pytest.mark.parametrize(
    ("before", "expired"), [("www A 192.0.2.1", "www A"), ("", "www A"), ("www CNAME x", "www CNAME")]
)
async def test_a_fetch_from_before_is_neither_joined_nor_stored(autojump_clock, world, nursery, before, expired):
    await world.serve(before)
    resolver = world.resolver()
    world[HOST].delay = lambda: 1
    nursery.start_soon(resolver.ask, "www A")
    await trio.sleep(0.1)
    await world.serve("www A 192.0.2.2", serial=2)
    world[HOST].delay = lambda: 0.01
    resolver.expire(expired, serial=2)
    assert await resolver.says("www A") == "192.0.2.2"
    assert trio.current_time() < 0.2
    await trio.sleep(2)
    assert resolver.knows("www A")
    assert await resolver.says("www A") == "192.0.2.2"


async def test_after_the_serial_goes_back_a_higher_one_proves_nothing(autojump_clock, world):
    await world.serve("www A 192.0.2.1", serial=100)
    resolver = world.resolver()
    resolver.expire("www A", serial=100)
    resolver.expire("www A", serial=5)
    assert (await resolver.ask("www A")).answer == records("www 3 A 192.0.2.1")


async def test_of_servers_that_all_lag_the_latest_is_believed(autojump_clock, world):
    await world.serve("www A 192.0.2.1")
    resolver = world.resolver(hosts=(HOST, OTHER))
    await resolver.ask("www A")
    await world.serve("www A 192.0.2.2", host=OTHER, serial=2)
    resolver.expire("www A", serial=3)
    assert (await resolver.ask("www A")).answer == records("www 3 A 192.0.2.2")


async def test_a_server_that_shows_an_old_serial_is_passed_over(autojump_clock, world):
    await world.serve("www A 192.0.2.1")
    resolver = world.resolver(hosts=(HOST, OTHER))
    await resolver.ask("www A")
    await world.serve("www A 192.0.2.2", host=OTHER, serial=2)
    resolver.expire("www A", serial=2)
    result = await resolver.ask("www A")
    assert result.answer == records("www A 192.0.2.2")
    assert resolver.counters["lagging_replies"] == 1


@pytest.mark.parametrize(
    ("served", "shown", "announced", "question", "kept"),
    [
        (2, True, 2, "www A", 3600),
        (1, True, 2, "www A", 3),
        (2, False, 2, "www A", 3),
        (2, True, None, "www A", 3),
        (2, False, 2, "www TXT", 3600),
        (1, False, 2, "www TXT", 3),
    ],
)
async def test_a_later_fetch_is_kept_briefly_unless_it_shows_the_serial(
    autojump_clock, world, served, shown, announced, question, kept
):
    await world.serve("www A 192.0.2.1", serial=served)
    world[HOST].shows_version = shown
    resolver = world.resolver()
    resolver.expire(question, serial=announced)
    assert (await resolver.ask(question)).expires == pytest.approx(trio.current_time() + kept)
    await trio.sleep(61)
    assert (await resolver.ask(question)).expires > trio.current_time() + 3000


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
async def test_a_lagging_servers_proofs_do_not_deny_a_new_name(autojump_clock, world, denial):
    signer = Signer(ZONE, denial)
    await world.serve("", signer=signer)
    resolver = world.resolver(signer.ds)
    resolver.expire("new A", serial=2)
    for index in range(20):
        await resolver.ask(f"n{index} A")
    await world.serve("new A 192.0.2.2", serial=2, signer=signer)
    assert await resolver.says("new A") == "192.0.2.2"


async def test_the_cached_serial_is_known_without_asking(autojump_clock, world):
    await world.serve("", serial=7)
    resolver = world.resolver()
    assert (resolver.cache.serial(ORIGIN), world.questions()) == (None, [])
    await resolver.ask("@ SOA")
    assert resolver.cache.serial(ORIGIN.upper()) == 7


def test_at_their_bound_the_busiest_zones_markers_become_one(monkeypatch):
    monkeypatch.setattr(markers, "MAX_MARKERS", 100)
    kept, quiet = Markers(lambda: 0, 60), name_from_text("quiet.test.")
    kept.add(b"\1a" + quiet, A, Scope.RRSET, quiet, 1)
    for index in range(1000):
        kept.add(wire(f"n{index}"), A, Scope.RRSET, ORIGIN, index)
        assert len(kept) < 110
    assert kept.judge(wire("n0"), A, 0) is Verdict.OVERTAKEN
    assert kept.judge(wire("n0"), A, kept.epoch) is Verdict.UNSURE
    assert kept.judge(wire("n0"), A, kept.epoch, Version(ORIGIN, 500)) is Verdict.BEHIND
    assert kept.judge(wire("n0"), A, kept.epoch, Version(ORIGIN, 999)) is Verdict.FRESH
    assert kept.judge(b"\1b" + quiet, A, 0) is Verdict.FRESH


def test_markers_of_very_many_zones_stay_bounded_and_forget_nothing(monkeypatch):
    monkeypatch.setattr(markers, "MAX_MARKERS", 100)
    kept, zones = Markers(lambda: 0, 60), [wire(f"z{index}") for index in range(500)]
    for zone in zones:
        kept.add(b"\1a" + zone, A, Scope.RRSET, zone, 1)
        assert len(kept) < 110
    assert all(kept.judge(b"\1a" + zone, A, kept.epoch, Version(zone, 0)) is not Verdict.FRESH for zone in zones)


@pytest.mark.parametrize("rtype", ["NS", "DS", "DNSKEY"])
async def test_a_peer_cannot_bring_back_what_old_servers_or_keys_said(autojump_clock, world, rtype):
    resolver, answer = world.resolver(), records("www.sub A 192.0.2.1; www A 192.0.2.1")
    resolver.expire(f"sub {rtype}", serial=2)
    resolver.learn(answer, secure=True)
    assert (resolver.knows("www.sub A"), resolver.knows("www A")) == (False, True)
    await trio.sleep(61)
    assert resolver.learn(answer[:1], secure=True) == 1
