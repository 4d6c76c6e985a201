"""Prefetch and root priming."""

from dataclasses import replace

import pytest
import trio

from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import NS, REFUSED
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, OTHER, ZONE, records

THIRD = "127.0.0.12"


async def running(world, nursery, *anchors, **settings):
    resolver = world.resolver(*anchors, **settings)
    nursery.start_soon(resolver.run)
    await trio.sleep(0.5)
    return resolver


@pytest.mark.parametrize("signed", [False, True])
@pytest.mark.parametrize("question", ["www A", "alias A", "www TXT", "absent A"])
async def test_a_popular_entry_never_leaves_the_cache(autojump_clock, world, nursery, question, signed):
    signer, soa = Signer(ZONE), "100 SOA ns admin {} 1 1 1 100"
    await world.serve("www 100 A 192.0.2.1; alias 70 CNAME www", signer=signer, soa=soa)
    resolver = await running(world, nursery, *[signer.ds] * signed, prefetch=True)
    await resolver.ask(question)
    for _ in range(200):
        await trio.sleep(2)
        assert resolver.knows(question)
        assert (await resolver.ask(question)).secure == signed
    assert resolver.counters["prefetches"] <= 10


@pytest.mark.parametrize(("prefetch", "asked_at"), [(False, 95), (True, 85)])
async def test_nothing_else_is_prefetched(autojump_clock, world, nursery, prefetch, asked_at):
    await world.serve("www 100 A 192.0.2.1")
    resolver = await running(world, nursery, prefetch=prefetch)
    for pause in asked_at, 100:
        await resolver.ask("www A")
        await trio.sleep(pause)
    assert len(world.asked) == 1


async def due(world, nursery, signer=None):
    await world.serve("www 100 A 192.0.2.1", signer=signer)
    resolver = await running(world, nursery, *[signer.ds] if signer else [], prefetch=True)
    await resolver.ask("www A")
    await trio.sleep(91)
    return resolver


async def test_a_bogus_prefetch_leaves_the_old_entry(autojump_clock, world, nursery):
    resolver = await due(world, nursery, Signer(ZONE))
    await world.serve("www 100 A 192.0.2.66", serial=2)
    for _ in range(8):
        assert await resolver.says("www A") == "192.0.2.1"
        await trio.sleep(1)
    assert resolver.counters["prefetches"] == 1


async def test_a_prefetch_that_an_expire_message_overtakes_is_not_stored(autojump_clock, world, nursery):
    resolver = await due(world, nursery)
    world[HOST].delay = lambda: 0.3
    await resolver.ask("www A")
    await trio.sleep(0.1)
    await world.serve("www 100 A 192.0.2.2", serial=2)
    resolver.expire("www A", serial=2)
    await trio.sleep(1)
    assert await resolver.says("www A") == "192.0.2.2"


async def primed(world, nursery, signer=None, anchor=None, glue=True):
    """The hints name HOST, and the root has moved to OTHER."""
    for host in HOST, OTHER:
        await world.serve(f"ns 1000 A {OTHER}; * A 192.0.2.1", ".", host, signer=signer)
        world[host].tamper = lambda query, reply: setattr(
            reply, "additional", records(f"ns 1000 A {OTHER}", ".") * (glue and query.question.rtype == NS)
        )
    anchors = [(anchor or signer).ds] if signer else []
    return await running(world, nursery, *anchors, root_hints=(UpstreamServer(HOST),), priming=True, aggressive=False)


async def server_for(resolver, world, name):
    world.questions()
    assert await resolver.says(f"{name}. A", cd=True) == "192.0.2.1"
    return world.asked[-1].host


@pytest.mark.parametrize("glue", [True, False])
@pytest.mark.parametrize("signer", [None, Signer(".")], ids=["unsigned", "signed"])
async def test_the_roots_own_servers_replace_the_hints_and_stay_current(autojump_clock, world, nursery, signer, glue):
    resolver = await primed(world, nursery, signer, glue=glue)
    for index in range(10):
        assert await server_for(resolver, world, f"n{index}") == OTHER
        await trio.sleep(430)
    assert resolver.counters["priming_queries"] <= 6


async def test_a_bogus_priming_reply_is_not_used(autojump_clock, world, nursery):
    resolver = await primed(world, nursery, Signer(".", label="forger"), Signer("."))
    assert await server_for(resolver, world, "a") == HOST


@pytest.mark.parametrize("fault", ["silent", "refusing"])
async def test_the_hints_take_over_when_the_primed_servers_fail(autojump_clock, world, nursery, fault):
    resolver = await primed(world, nursery)
    world[OTHER].silent = fault == "silent"
    world[OTHER].tamper = lambda query, reply: setattr(reply, "rcode", REFUSED)
    assert await server_for(resolver, world, "a") == HOST


async def root_that_names(world, nursery, hosts):
    body = ";".join(f"@ NS r{index}; r{index} A {host}" for index, host in enumerate(hosts)) + "; * A 192.0.2.1"
    for host in HOST, *hosts:
        await world.serve(f"ns A {hosts[0]}; {body}", ".", host)
    return await running(world, nursery, root_hints=(UpstreamServer(HOST),), priming=True)


async def test_many_silent_primed_servers_cost_one_short_wait(autojump_clock, world, nursery):
    hosts = [f"127.0.1.{index}" for index in range(13)]
    resolver = await root_that_names(world, nursery, hosts)
    for host in hosts:
        world[host].silent = True
    for index in range(10):
        assert await server_for(resolver, world, f"n{index}") == HOST
        await trio.sleep(10)
    assert trio.current_time() < 102


async def test_priming_does_not_lead_from_a_private_root_to_public_servers(autojump_clock, world, nursery):
    resolver = await root_that_names(world, nursery, ["192.88.99.1"])  # It is only a label, as no socket is opened.
    assert await server_for(resolver, world, "a") == HOST


async def test_new_hints_end_what_the_old_ones_led_to(autojump_clock, world, nursery):
    resolver = await primed(world, nursery)
    await world.serve("* A 192.0.2.1", ".", THIRD)
    resolver.reconfigure(replace(resolver.settings, root_hints=(UpstreamServer(THIRD),)))
    assert await server_for(resolver, world, "a") == THIRD


async def test_priming_backs_off_and_is_only_for_hints(autojump_clock, world, nursery):
    dead = await running(world, nursery, root_hints=(UpstreamServer(HOST),), priming=True)
    stub = await running(world, nursery, priming=True)
    await trio.sleep(3600)
    assert (dead.counters["priming_queries"], stub.counters["priming_queries"]) == (12, 0)
