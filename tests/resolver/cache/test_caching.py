"""What is cached, and for how long."""

from dataclasses import replace
from types import SimpleNamespace

import pytest
import trio

from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import ANY, CNAME, DNAME, SERVFAIL, SOA, A
from secondaryd.wire.ede import EDE_NO_REACHABLE_AUTHORITY, EDE_OTHER, EDE_STALE_ANSWER
from secondaryd.wire.text import name_from_text
from tests.resolver.engine.world import HOST, ORIGIN, OTHER, records, wire


async def test_an_answer_is_kept_for_its_ttl_in_any_letter_case(autojump_clock, world):
    await world.serve("www 300 A 192.0.2.1")
    resolver = world.resolver()
    assert not resolver.knows("www A")
    assert (await resolver.ask("www A")).answer[0].ttl == 300
    await trio.sleep(100)
    result = await resolver.ask("WwW A")
    assert (result.answer[0].ttl, result.reusable, world.questions()) == (200, True, ["www A"])
    await trio.sleep(200)
    assert not resolver.knows("www A")


@pytest.mark.parametrize(("ttl", "kept"), [(5, 60), (100, 100), (9000, 600)])
async def test_ttls_are_held_within_the_settings(autojump_clock, world, ttl, kept):
    await world.serve(f"www {ttl} A 192.0.2.1")
    assert (await world.resolver(min_ttl=60, max_ttl=600).ask("www A")).answer[0].ttl == kept


async def test_a_ttl_of_zero_is_used_once(autojump_clock, world):
    await world.serve("alias 0 CNAME www; www 0 A 192.0.2.1")
    resolver = world.resolver()
    result = await resolver.ask("alias A")
    assert [record.ttl for record in result.answer] == [0, 0]
    assert (result.reusable, len(resolver.cache), world.questions()) == (False, 0, ["alias A"])


@pytest.mark.parametrize(("ttl", "minimum", "kept"), [(900, 86400, 900), (3600, 60, 60), (86400, 86400, 10800)])
@pytest.mark.parametrize("question", ["www TXT", "absent A"])
async def test_a_denial_lasts_as_its_soa_says(autojump_clock, world, question, ttl, minimum, kept):
    await world.serve("www A 192.0.2.1", soa=f"{ttl} SOA ns admin {{}} 1 1 1 {minimum}")
    resolver = world.resolver()
    assert [(r.rtype, r.ttl) for r in (await resolver.ask(question)).authority] == [(SOA, kept)]
    await trio.sleep(kept - 1)
    assert resolver.knows(question)
    await trio.sleep(1)
    assert not resolver.knows(question)


async def test_a_denial_without_an_soa_is_not_kept(autojump_clock, world):
    await world.serve("")
    world[HOST].tamper = lambda query, reply: reply.authority.clear()
    resolver = world.resolver()
    assert await resolver.says("absent A") == "NXDOMAIN"
    assert not resolver.knows("absent A")


async def test_nxdomain_covers_other_types_and_the_names_below(autojump_clock, world):
    await world.serve("")
    resolver = world.resolver()
    assert [await resolver.says(q) for q in ("gone A", "gone MX", "a.b.gone A")] == ["NXDOMAIN"] * 3
    assert world.questions() == ["gone A"]


async def test_a_denial_from_above_a_stub_says_nothing_of_it(autojump_clock, world):
    await world.serve("", "test.", OTHER)
    await world.serve("www A 192.0.2.1")
    resolver = world.resolver(
        stubs={name_from_text("test."): (UpstreamServer(OTHER),), wire("www"): (UpstreamServer(HOST),)}
    )
    assert await resolver.says("@ A") == "NXDOMAIN"
    assert await resolver.says("www A") == "192.0.2.1"


async def test_aliases_are_stored_link_by_link(autojump_clock, world):
    await world.serve("alias CNAME x.tree; tree DNAME left; x.left A 192.0.2.1; y.left A 192.0.2.2")
    resolver = world.resolver(minimise=False)
    assert [record.rtype for record in (await resolver.ask("alias A")).answer] == [CNAME, DNAME, CNAME, A]
    assert await resolver.says("x.left A") == "192.0.2.1"
    assert await resolver.says("y.tree A") == "192.0.2.2"
    assert await resolver.says("y.tree CNAME") == "y.left.z.test."
    assert world.questions() == ["alias A", "x.left A", "y.left A"]  # There may be a cut above x.left.


async def test_aliases_that_cannot_end_are_errors(autojump_clock, world):
    long = ".".join(["x" * 60] * 3)
    await world.serve(f"a CNAME b; b CNAME a; out CNAME elsewhere.example.; grow DNAME {long}")
    resolver = world.resolver()
    assert (await resolver.ask("a A")).error == (EDE_OTHER, "the aliases form a loop")
    assert await resolver.says(f"{long}.grow A") == "YXDOMAIN"
    assert await resolver.says("out A") == "SERVFAIL"
    assert await resolver.says("elsewhere.example. A") == "REFUSED"


async def test_any_gets_one_rrset(autojump_clock, world):
    await world.serve("www A 192.0.2.1; www TXT hello")
    assert len((await world.resolver().resolve(wire("www"), ANY)).answer) == 1


async def test_a_failure_is_remembered_for_longer_each_time(autojump_clock, world):
    await world.serve("www A 192.0.2.1")
    world[HOST].closed = True
    resolver = world.resolver()
    for _ in range(80):
        result = await resolver.ask("www A")
        await trio.sleep(0.25)
    assert result.rcode == SERVFAIL
    assert result.error == (EDE_NO_REACHABLE_AUTHORITY, f"no server of z.test. answers; {HOST}:53: connection refused")
    assert len(world.questions()) == 5  # After 0, 1, 3, 7 and 15 seconds.
    world[HOST].closed = False
    resolver.expire("www A")
    assert await resolver.says("www A") == "192.0.2.1"


async def test_the_cache_stays_within_its_bound_and_keeps_what_is_used(autojump_clock, world):
    await world.serve("* A 192.0.2.1")
    resolver = world.resolver(cache_size=50_000)
    for index in range(300):
        await resolver.ask(f"n{index} A")
        await resolver.ask("popular A")
        assert resolver.cache.size <= 50_000
    assert world.questions().count("popular A") == 1
    assert resolver.counters["cache_evictions"] == 301 - len(resolver.cache) > 200


async def test_a_stale_answer_stands_in_while_the_server_is_silent(autojump_clock, world, nursery):
    await world.serve("www 60 A 192.0.2.1")
    resolver = world.resolver(serve_stale=600)
    nursery.start_soon(resolver.run)
    await resolver.ask("www A")
    await trio.sleep(100)
    world[HOST].silent, start = True, trio.current_time()
    result = await resolver.ask("www A")
    assert (result.answer[0].ttl, result.error[0], result.reusable) == (30, EDE_STALE_ANSWER, False)
    assert trio.current_time() - start == pytest.approx(1.8)
    await trio.sleep(600)
    assert await resolver.says("www A") == "SERVFAIL"


async def test_a_slow_refresh_replaces_the_stale_answer(autojump_clock, world, nursery):
    await world.serve("www 60 A 192.0.2.1")
    resolver = world.resolver(serve_stale=600)
    nursery.start_soon(resolver.run)
    await resolver.ask("www A")
    await trio.sleep(100)
    await world.serve("www 60 A 192.0.2.2", serial=2)
    world[HOST].delay = lambda: 2
    assert await resolver.says("www A") == "192.0.2.1"
    await trio.sleep(5)
    assert resolver.knows("www A")
    assert await resolver.says("www A") == "192.0.2.2"


async def test_an_expired_rrset_is_not_served_stale(autojump_clock, world):
    await world.serve("www 60 A 192.0.2.1")
    resolver = world.resolver(serve_stale=600)
    await resolver.ask("www A")
    await trio.sleep(100)
    world[HOST].closed = True
    assert await resolver.says("www A") == "192.0.2.1"
    resolver.expire("www A")
    assert await resolver.says("www A") == "SERVFAIL"


async def test_reconfiguring_keeps_all_but_what_has_a_new_source(autojump_clock, world):
    await world.serve("www A 192.0.2.1; www.sub A 192.0.2.1")
    await world.serve("www A 192.0.2.2", "sub.z.test.", OTHER)
    resolver = world.resolver()
    await resolver.ask("www A")
    await resolver.ask("www.sub A")
    resolver.reconfigure(
        replace(resolver.settings, stubs={ORIGIN: (UpstreamServer(HOST),), wire("sub"): (UpstreamServer(OTHER),)})
    )
    assert resolver.knows("www A")
    assert await resolver.says("www.sub A") == "192.0.2.2"


async def test_only_our_own_fresh_positive_answers_are_offered_to_peers(autojump_clock, world):
    await world.serve("www A 192.0.2.1; alias CNAME theirs; changed A 192.0.2.3")
    shared = []
    resolver = world.resolver(sharer=SimpleNamespace(addresses=["peer"], share=lambda name, *_: shared.append(name)))
    assert resolver.learn(records("theirs A 192.0.2.2")) == 1
    resolver.expire("changed A")
    for question in "www A", "www A", "www TXT", "absent A", "theirs A", "changed A":
        await resolver.ask(question)
    assert shared == [wire("www")]


async def test_a_peers_answer_is_aged_and_obeys_markers(autojump_clock, world):
    resolver, answer = world.resolver(), records("www 1000 A 192.0.2.1")
    assert resolver.learn(answer, secure=True, age=200) == 1
    result = await resolver.ask("www A")
    assert (result.answer[0].ttl, result.secure) == (800, True)
    resolver.expire("www A", serial=2)
    assert resolver.learn(answer) == 0
    await trio.sleep(100)
    assert resolver.learn(answer, age=101) == 0  # From before the EXPIRE message, whose marker is gone.
    assert resolver.learn(answer + records("www A 192.0.2.1", "unrouted.example.")) == 1
