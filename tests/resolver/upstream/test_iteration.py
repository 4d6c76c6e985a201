"""Following referrals, and coping with the servers on the way."""

import pytest
import trio

from secondaryd.resolver.budget import DEADLINE, MAX_QUERIES
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.addresses import MAX_FAILED_LOOKUPS
from secondaryd.resolver.upstream.quota import MAX_SOCKETS_PER_ZONE
from secondaryd.wire.constants import AA, CD, FORMERR, NXDOMAIN, RA, RD, REFUSED
from secondaryd.wire.name import ROOT
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, ORIGIN, OTHER, Asked, question_of, records, wire

ROOT_HOST, TLD_HOST = "127.0.0.2", "127.0.0.3"


async def recursor(world, body, tld="", **settings):
    await world.serve(f"test NS ns.test; ns.test A {TLD_HOST}", ".", ROOT_HOST)
    await world.serve(f"z NS ns.z; ns.z A {HOST}; {tld}", "test.", TLD_HOST)
    await world.serve(body)
    return world.resolver(root_hints=(UpstreamServer(ROOT_HOST),), **settings)


async def test_each_server_sees_only_its_part_of_the_name(autojump_clock, world):
    resolver = await recursor(world, "a.b TXT hello")
    assert await resolver.says("a.b TXT") == '"hello"'
    assert [asked[:2] for asked in world.asked] == [
        (ROOT_HOST, "test. A"),
        (TLD_HOST, "z.test. A"),
        (HOST, "b A"),
        (HOST, "a.b TXT"),
    ]
    world.questions()
    await resolver.ask("c.b TXT")
    assert world.questions() == ["c.b TXT"]


async def test_a_very_long_name_takes_few_steps(autojump_clock, world):
    name = ".".join("a" * 100)
    resolver = await recursor(world, f"{name} A 192.0.2.1")
    assert await resolver.says(f"{name} A") == "192.0.2.1"
    assert len(world.asked) == 10


@pytest.mark.parametrize("rcode", [NXDOMAIN, REFUSED])
async def test_a_server_that_mishandles_empty_non_terminals_gets_the_whole_name(autojump_clock, world, rcode):
    resolver = await recursor(world, "a.b.c A 192.0.2.1")
    world[HOST].tamper = lambda query, reply: reply.answer or setattr(reply, "rcode", rcode)
    await resolver.ask("c A")
    assert await resolver.says("a.b.c A") == "192.0.2.1"


async def test_a_server_without_glue_is_looked_up(autojump_clock, world):
    resolver = await recursor(world, f"dns A {OTHER}", "other NS dns.z")
    await world.serve("www A 192.0.2.7", "other.test.", OTHER)
    assert await resolver.says("www.other.test. A") == "192.0.2.7"


async def test_ds_is_asked_of_the_parent(autojump_clock, world):
    resolver = await recursor(world, "")
    await resolver.ask("@ SOA")
    await resolver.ask("@ DS")
    assert world.asked[-1] == Asked(TLD_HOST, "z.test. DS", False)


async def test_what_a_server_says_of_other_zones_is_ignored(autojump_clock, world):
    resolver = await recursor(world, "alias CNAME www.other.test.", f"other NS ns.other; ns.other A {OTHER}")
    await world.serve("www A 192.0.2.7", "other.test.", OTHER)

    def overreach(query, reply):
        reply.answer += records("www.other A 192.0.2.66; unasked.z A 192.0.2.66", "test.")
        reply.authority += records("other NS ns.z", "test.")

    world[HOST].tamper = overreach
    assert await resolver.says("alias A") == "192.0.2.7"
    assert not resolver.knows("unasked A")


async def test_glue_is_never_an_answer(autojump_clock, world):
    resolver = await recursor(world, "ns A 192.0.2.53")
    await resolver.ask("@ SOA")
    assert await resolver.says("ns A") == "192.0.2.53"


@pytest.mark.parametrize(
    "address", ["127.0.0.1", "0.0.0.0", "224.0.0.1", "169.254.0.1", "::1", "::", "::ffff:127.0.0.1"]
)
async def test_a_distant_referral_cannot_point_at_this_machine(autojump_clock, world, address):
    await world.serve(f"sub NS ns.sub; ns.sub {'AAAA' if ':' in address else 'A'} {address}", host="192.0.2.1")
    result = await world.resolver(hosts=["192.0.2.1"]).ask("www.sub A")
    assert result.error[1] == "no server of sub.z.test. answers; none has a usable address"
    assert {asked.host for asked in world.asked} == {"192.0.2.1"}


async def test_servers_that_depend_on_each_other_fail_at_once(autojump_clock, world):
    await world.serve("a NS ns.b; b NS ns.a")
    resolver = world.resolver()
    async with trio.open_nursery() as nursery:
        for question in "ns.a A", "ns.b A", "www.a A":
            nursery.start_soon(resolver.ask, question)
    assert resolver.counters["failed_resolutions"] == 3
    assert trio.current_time() < 1


async def test_a_referral_to_many_absent_servers_costs_few_queries(autojump_clock, world):
    await world.serve(";".join(f"sub NS n{index}" for index in range(40)))
    assert await world.resolver().says("www.sub A") == "SERVFAIL"
    assert len(world.asked) <= 1 + MAX_FAILED_LOOKUPS


async def test_nested_referrals_end_at_the_allowance(autojump_clock, world):
    await world.serve(";".join(f"z{a} NS ns.z{3 * a + b}" for a in range(120) for b in (1, 2, 3)))
    result = await world.resolver().ask("www.z0 A")
    assert (result.error[1], len(world.asked)) == ("the question needs too many queries", MAX_QUERIES)


async def test_identical_questions_share_one_fetch(autojump_clock, world):
    await world.serve("www A 192.0.2.1")
    resolver = world.resolver()
    async with trio.open_nursery() as nursery:
        for _ in range(50):
            nursery.start_soon(resolver.ask, "www A")
    assert (world.questions(), resolver.counters["joined_fetches"]) == (["www A"], 49)


async def test_a_fetch_survives_the_question_that_began_it(autojump_clock, world, nursery):
    await world.serve("www A 192.0.2.1")
    resolver = world.resolver()

    async def give_up():
        with trio.move_on_after(0.005):
            await resolver.ask("www A")

    nursery.start_soon(give_up)
    await trio.sleep(0.001)
    assert await resolver.says("www A") == "192.0.2.1"


@pytest.mark.parametrize("fault", ["silent", "closed", "slow", "refusing"])
async def test_a_bad_server_is_soon_avoided(autojump_clock, world, fault):
    for host in HOST, OTHER:
        await world.serve("* A 192.0.2.1", host=host)
    world[HOST].silent, world[HOST].closed = fault == "silent", fault == "closed"
    world[HOST].delay = lambda: 0.3 if fault == "slow" else 0.001
    world[HOST].tamper = lambda query, reply: setattr(reply, "rcode", REFUSED * (fault == "refusing"))
    resolver = world.resolver(hosts=(HOST, OTHER))
    assert {await resolver.says(f"n{index} A") for index in range(20)} == {"192.0.2.1"}
    assert sum(asked.host == HOST for asked in world.asked) <= 1


async def test_a_silent_zone_delays_no_other_and_fails_in_time(autojump_clock, world):
    await world.serve("www A 192.0.2.1")
    await world.serve("", host=OTHER)
    world[OTHER].silent = True
    resolver = world.resolver(stubs={ORIGIN: (UpstreamServer(HOST),), wire("dead"): (UpstreamServer(OTHER),)})
    async with trio.open_nursery() as nursery:
        for index in range(600):
            nursery.start_soon(resolver.ask, f"n{index}.dead A")
        await trio.sleep(0.1)
        assert len(world.asked) == MAX_SOCKETS_PER_ZONE
        assert await resolver.says("www A") == "192.0.2.1"
        assert trio.current_time() < 0.2
    assert trio.current_time() <= DEADLINE


async def test_a_large_answer_comes_over_tcp(autojump_clock, world):
    await world.serve(";".join(f"big TXT {index}{'x' * 200}" for index in range(20)))
    assert len((await world.resolver().ask("big TXT")).answer) == 20
    assert [asked.tcp for asked in world.asked] == [False, True]


async def test_a_server_that_rejects_edns_is_asked_without(autojump_clock, world):
    await world.serve("www A 192.0.2.1")
    world[HOST].tamper = lambda query, reply: query.edns and setattr(reply, "rcode", FORMERR)
    assert await world.resolver().says("www A") == "192.0.2.1"


@pytest.mark.parametrize("signed", [False, True])
async def test_a_forwarder_gets_the_whole_name_and_checks_only_what_we_do_not(autojump_clock, world, signed):
    signer, flags = Signer("z.test."), set()
    await world.serve("a.b A 192.0.2.1", signer=signer)

    def recurse(query, reply):
        flags.add(query.flags)
        reply.flags = reply.flags & ~AA | RA

    world[HOST].tamper = recurse
    resolver = world.resolver(*[signer.ds] * signed, forwarders={ROOT: (UpstreamServer(HOST),)})
    assert (await resolver.ask("a.b A")).secure == signed
    assert (world.questions()[0], flags) == ("a.b A", {RD | CD * signed})


@pytest.mark.parametrize("signed", [False, True])
async def test_a_forwarder_may_be_set_for_a_name_inside_a_zone(autojump_clock, world, signed):
    signer = Signer("z.test.")
    await world.serve("a.in A 192.0.2.1; *.w.in A 192.0.2.2; b.w.in A 192.0.2.3", signer=signer)
    routes = {"forwarders": {wire("in"): (UpstreamServer(HOST),)}, "stubs": {wire("@"): (UpstreamServer(HOST),)}}
    resolver = world.resolver(*[signer.ds] * signed, **routes)
    expected = {"a.in A": "192.0.2.1", "a.in TXT": "NODATA", "no.in A": "NXDOMAIN", "c.w.in A": "192.0.2.2"}
    for question, answer in expected.items():
        assert await resolver.says(question) == answer
        await trio.sleep(10)
        assert resolver.cached(*question_of(question)).secure == signed


async def test_a_dead_domain_does_not_use_up_a_forwarder(autojump_clock, world, nursery):
    await world.serve("www A 192.0.2.1")
    world[HOST].delay = lambda: 60
    resolver = world.resolver(forwarders={ROOT: (UpstreamServer(HOST),)})
    for index in range(200):
        nursery.start_soon(resolver.ask, f"n{index}.dead.example. A")
    await trio.sleep(0.1)
    world[HOST].delay = lambda: 0.01
    assert await resolver.says("www A") == "192.0.2.1"
    assert trio.current_time() < 0.2
