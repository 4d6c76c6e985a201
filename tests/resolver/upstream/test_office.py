"""One type, one alias or one family of addresses that fails does not take the others with it."""

import pytest
import trio

from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.local.special import SPECIAL_ZONES
from secondaryd.resolver.settings import Settings, UpstreamServer
from secondaryd.wire.constants import AAAA, HTTPS, NXDOMAIN, SERVFAIL, A
from secondaryd.wire.name import ROOT
from tests.resolver.engine.world import HOST, ORIGIN, OTHER, wire

BODY = "* A 192.0.2.1; * AAAA 2001:db8::1"


async def timed(resolver, question):
    began = trio.current_time()
    return await resolver.says(question), round(trio.current_time() - began, 1)


@pytest.mark.parametrize("fault", ["ignores", "fails"])
async def test_https_queries_do_not_delay_addresses(autojump_clock, world, nursery, fault):
    await world.serve(BODY)
    world[OTHER].silent = True
    if fault == "ignores":
        world[HOST].ignores = lambda query, tcp: query.question.rtype == HTTPS
    else:
        world[HOST].tamper = lambda query, reply: query.question.rtype == HTTPS and setattr(reply, "rcode", SERVFAIL)
    resolver = world.resolver(hosts=(HOST, OTHER))
    await resolver.ask("www A")
    for number in range(150):
        nursery.start_soon(resolver.ask, f"n{number} HTTPS")
    await trio.sleep(3)
    assert [await timed(resolver, f"mail {rtype}") for rtype in ("A", "AAAA")] == [("192.0.2.1", 0), ("2001:db8::1", 0)]


@pytest.mark.parametrize("kind", ["stubs", "forwarders"])
async def test_nxdomain_for_https_hides_no_address(autojump_clock, world, kind):
    await world.serve(BODY)
    world[HOST].tamper = lambda query, reply: query.question.rtype == HTTPS and setattr(reply, "rcode", NXDOMAIN)
    resolver = world.resolver(**{kind: {ORIGIN: (UpstreamServer(HOST),)}})
    said = [await resolver.says(f"www {rtype}") for rtype in ("HTTPS", "HTTPS", "AAAA", "A")]
    assert said == ["NXDOMAIN", "NXDOMAIN", "2001:db8::1", "192.0.2.1"]
    assert world.questions() == ["www HTTPS", "www AAAA", "www A"]


async def test_a_stale_alias_leads_to_what_its_target_says_now(autojump_clock, world):
    await world.serve("app 5 CNAME edge.cdn.test.")
    await world.serve("edge 5 A 192.0.2.1", "cdn.test.", OTHER)
    stubs = {ORIGIN: (UpstreamServer(HOST),), wire("cdn.test."): (UpstreamServer(OTHER),)}
    resolver = world.resolver(stubs=stubs, serve_stale=86400)
    await resolver.ask("app A")
    world[HOST].silent = True
    await world.serve("edge 5 A 192.0.2.2; edge TXT new", "cdn.test.", OTHER, serial=2)
    await trio.sleep(10)
    assert [await timed(resolver, f"app {rtype}") for rtype in ("A", "TXT")] == [("192.0.2.2", 1.4), ('"new"', 1.4)]
    world[OTHER].silent = True
    await trio.sleep(60)
    assert await timed(resolver, "app A") == ("192.0.2.2", 1.8)


async def test_glue_that_ran_out_is_fetched_after_one_failure(autojump_clock, world):
    glue = "; ".join(f"z NS ns{n}.z; ns{n}.z 1 A {HOST}; ns{n}.z AAAA 2001:db8::{n}" for n in range(1, 5))
    await world.serve(glue, "test.", OTHER)
    await world.serve(BODY)
    for number in range(1, 5):
        world[f"2001:db8::{number}"].silent = True
    resolver = world.resolver(stubs={wire("test."): (UpstreamServer(OTHER),)})
    await resolver.ask("www A")
    await trio.sleep(3)
    said, took = await timed(resolver, "mail A")
    assert said == "192.0.2.1" and took < 1


@pytest.mark.parametrize("zone", [ROOT, wire("arpa.")])
async def test_resolver_arpa_is_never_forwarded(autojump_clock, world, zone):
    resolver = world.resolver(forwarders={zone: (UpstreamServer(HOST),)}, special_zones=SPECIAL_ZONES)
    assert await resolver.says("_dns.resolver.arpa. SVCB") == "NXDOMAIN" and world.asked == []


async def test_queries_leave_from_the_source_of_their_family(nursery):
    with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
        await sock.bind((HOST, 0))
        stubs = {ORIGIN: (UpstreamServer(*sock.getsockname()),)}
        for sources, rtype, wanted in (("::1", OTHER), A, OTHER), (("::1",), AAAA, "127.0.0.1"):
            async with trio.open_nursery() as asking:
                asking.start_soon(Engine(Settings(stubs=stubs, sources=sources)).resolve, ORIGIN, rtype)
                assert (await sock.recvfrom(512))[1][0] == wanted
                asking.cancel_scope.cancel()
