"""Servers that break the rules in ways that other resolvers put up with."""

import pytest
import trio

from secondaryd.resolver.settings import UpstreamServer
from secondaryd.resolver.upstream.servers import MEMORY
from secondaryd.wire.constants import (
    AA,
    AAAA,
    CNAME,
    DNAME,
    DNSKEY,
    DS,
    FORMERR,
    NOERROR,
    NOTIMP,
    NXDOMAIN,
    RA,
    RD,
    REFUSED,
    RRSIG,
    SERVFAIL,
    TC,
    A,
)
from secondaryd.wire.name import ROOT
from tests.resolver.engine.signer import DAY, WALL, Signer
from tests.resolver.engine.world import HOST, OTHER, ZONE, records, wire

THIRD, CHILD, ADDRESS = "127.0.0.12", "sub.z.test.", "192.0.2.1"
ANYTHING = f"* A {ADDRESS}"


def empty(reply, rcode=NOERROR, flags=AA, authority=""):
    reply.rcode, reply.flags = rcode, reply.flags & ~AA | flags
    reply.answer, reply.authority, reply.additional = [], records(authority, "."), []


def has_options(query):
    return bool(query.edns and query.edns.options)


def as_forwarder(query, reply):
    reply.flags = reply.flags & ~AA | RA


async def costs(resolver, world, question):
    """How many queries it takes to get the address."""
    world.questions()
    assert await resolver.says(question) == ADDRESS
    return len(world.questions())


async def test_the_zones_version_is_asked_for_only_after_an_expire_message(autojump_clock, world):
    await world.serve(ANYTHING)
    resolver, sent = world.resolver(), []
    world[HOST].tamper = lambda query, reply: sent.append(has_options(query))
    await resolver.ask("a A")
    resolver.expire("a A", serial=1)
    await resolver.ask("a A")
    assert sent == [False, True]


@pytest.mark.parametrize("fault", ["silence", FORMERR, NOTIMP, SERVFAIL, REFUSED, NOERROR])
async def test_a_server_that_cannot_take_our_options_still_validates_and_is_remembered(autojump_clock, world, fault):
    signer = Signer(ZONE)
    await world.serve(f"a A {ADDRESS}; b A {ADDRESS}", signer=signer)

    def reject(query, reply):
        if has_options(query) and fault != "silence":
            empty(reply, fault)
            reply.edns = None

    world[HOST].tamper = reject
    world[HOST].ignores = lambda query, tcp: fault == "silence" and has_options(query)
    resolver = world.resolver(signer.ds)
    resolver.expire("other A", serial=1)
    assert (await resolver.ask("a A")).secure
    assert await costs(resolver, world, "b A") == 1


async def test_one_lost_packet_does_not_end_our_options(autojump_clock, world):
    await world.serve(ANYTHING)
    resolver, sent = world.resolver(), []
    resolver.expire("other A", serial=1)
    world[HOST].ignores = lambda query, tcp: sent.append(has_options(query)) or len(sent) == 2
    for name in "abc":
        assert await resolver.says(f"{name} A") == ADDRESS
    assert sent == [True] * 4


@pytest.mark.parametrize("ignored", [lambda query, tcp: query.edns, lambda query, tcp: not tcp], ids=["edns", "udp"])
async def test_a_server_that_drops_all_edns_or_all_udp_is_remembered_for_a_while(autojump_clock, world, ignored):
    await world.serve(ANYTHING)
    world[HOST].ignores = ignored
    resolver = world.resolver()
    assert await costs(resolver, world, "a A") > 1
    assert await costs(resolver, world, "b A") == 1
    await trio.sleep(MEMORY + 1)
    assert await costs(resolver, world, "c A") > 1


@pytest.mark.parametrize("count", [2, 4, 6, 8])
@pytest.mark.parametrize("ignored", [lambda query, tcp: query.edns, lambda query, tcp: not tcp], ids=["edns", "udp"])
async def test_the_fallback_is_reached_in_time_when_several_servers_drop_all_edns_or_all_udp(
    autojump_clock, world, count, ignored
):
    hosts = [f"127.0.1.{index}" for index in range(count)]
    for host in hosts:
        await world.serve(ANYTHING, host=host)
        world[host].ignores = ignored
    assert await world.resolver(hosts=hosts).says("www A") == ADDRESS


async def test_servers_that_strip_signatures_make_way_and_are_then_asked_last(autojump_clock, world):
    signer, hosts, order = Signer(ZONE), [f"127.0.1.{index}" for index in range(8)], {}

    def strip(query, reply):
        if order.setdefault(world.asked[-1].host, len(order)) < 6:
            reply.answer, reply.authority = [one for one in reply.answer if one.rtype != RRSIG], []

    for host in hosts:
        await world.serve(f"a A {ADDRESS}; b A {ADDRESS}", host=host, signer=signer)
        world[host].tamper = strip
        world[host].delay = lambda host=host: 0.01 if order[host] < 6 else 0.1
    resolver = world.resolver(signer.ds, hosts=hosts)
    assert (await resolver.ask("a A")).secure
    assert await costs(resolver, world, "b A") == 1


async def test_one_servers_nxdomain_for_the_keys_is_not_final(autojump_clock, world):
    signer, denied = Signer(ZONE), []

    def deny(query, reply):
        if query.question.rtype == DNSKEY and not denied:
            denied.append(empty(reply, NXDOMAIN))

    for host in HOST, OTHER:
        await world.serve(f"www A {ADDRESS}", host=host, signer=signer)
        world[host].tamper = deny
    assert (await world.resolver(signer.ds, hosts=(HOST, OTHER)).ask("www A")).secure


async def test_a_load_balancer_may_deny_a_type_in_the_name_of_the_zone_above(autojump_clock, world):
    await world.serve(ANYTHING)
    world[HOST].tamper = lambda query, reply: empty(reply, authority=". SOA a. b. 1 1 1 1 1; . NS ns.")
    assert await world.resolver().says("www AAAA") == "NODATA"


async def test_an_unsigned_nxdomain_for_another_type_does_not_hide_an_address(autojump_clock, world):
    await world.serve(f"sub NS ns.sub; ns.sub A {OTHER}")
    await world.serve(f"www A {ADDRESS}", CHILD, OTHER)
    world[OTHER].tamper = lambda query, reply: query.question.rtype == AAAA and setattr(reply, "rcode", NXDOMAIN)
    resolver = world.resolver()
    questions = "www.sub AAAA", "www.sub A", "no.sub AAAA", "no.sub A"
    assert [await resolver.says(one) for one in questions] == ["NXDOMAIN", ADDRESS, "NXDOMAIN", "NXDOMAIN"]
    assert resolver.knows("no.sub A") and resolver.knows("no.sub MX")


async def test_a_passing_formerr_does_not_cost_a_zone_its_signatures(autojump_clock, world):
    signer = Signer(ZONE)
    await world.serve(f"a A {ADDRESS}", signer=signer)
    world[HOST].tamper = lambda query, reply: len(world.asked) == 1 and empty(reply, FORMERR)
    assert (await world.resolver(signer.ds).ask("a A")).secure


@pytest.mark.parametrize("count", [1, 2, 13])
@pytest.mark.parametrize("fault", ["silence", SERVFAIL, REFUSED])
async def test_servers_that_fail_minimised_names_get_whole_ones_from_then_on(autojump_clock, world, fault, count):
    hosts = [f"127.0.1.{index}" for index in range(count)]
    for host in hosts:
        await world.serve(f"www.a A {ADDRESS}; www.b A {ADDRESS}", host=host)
        if fault == "silence":
            world[host].ignores = lambda query, tcp: query.question.name[0] == 1
        else:
            world[host].tamper = lambda query, reply: reply.answer or empty(reply, fault)
    resolver = world.resolver(hosts=hosts)
    assert await resolver.says("www.a A") == ADDRESS
    assert trio.current_time() < 2.5
    assert await costs(resolver, world, "www.b A") == 1


LAME = {
    "refusing": {"rcode": REFUSED},
    "upward": {"flags": 0, "authority": ". NS ns."},
    "upward with AA": {"authority": ". NS ns."},
    "sideways with AA": {"authority": "elsewhere NS ns."},
    "to itself": {"flags": 0, "authority": "z.test. NS ns"},
    "empty": {"flags": 0},
    "empty with AA": {},
    "a resolver's denial": {"rcode": NXDOMAIN, "flags": RA},
    "a bare denial without AA": {"rcode": NXDOMAIN, "flags": 0},
    "another zone's denial": {"rcode": NXDOMAIN, "authority": ". SOA a. b. 1 1 1 1 1"},
}


@pytest.mark.parametrize("how", LAME)
async def test_a_lame_server_makes_way_and_is_then_asked_last(autojump_clock, world, how):
    for host in HOST, OTHER:
        await world.serve(ANYTHING, host=host)
        world[host].tamper = lambda query, reply: (
            world.asked[-1].host == world.asked[0].host and empty(reply, **LAME[how])
        )
    resolver = world.resolver(hosts=(HOST, OTHER))
    assert [await resolver.says(f"n{index} A") for index in range(10)] == [ADDRESS] * 10
    assert len(world.asked) == 11


@pytest.mark.parametrize("rcode", [NOERROR, SERVFAIL])
async def test_the_only_server_gets_a_second_try(autojump_clock, world, rcode):
    await world.serve(ANYTHING)
    world[HOST].tamper = lambda query, reply: len(world.asked) == 1 and empty(reply, rcode)
    assert await world.resolver().says("www A") == ADDRESS


async def test_a_server_that_always_denies_with_an_empty_reply_is_believed_in_the_end(autojump_clock, world):
    await world.serve("")
    world[HOST].tamper = lambda query, reply: empty(reply)
    assert (await world.resolver().says("www AAAA"), len(world.asked)) == ("NODATA", 2)


async def test_a_zone_that_is_delegated_to_a_resolver_is_asked_with_rd(autojump_clock, world):
    await world.serve(ANYTHING)
    world[HOST].tamper = lambda query, reply: (
        as_forwarder(query, reply) if query.flags & RD else empty(reply, flags=RA, authority=". NS ns.")
    )
    assert await world.resolver().says("www A") == ADDRESS


@pytest.mark.parametrize("fault", ["refusing", "silent", "absent", "without address", "in a dead zone"])
async def test_two_good_servers_are_found_among_eight_without_glue(autojump_clock, world, fault):
    bad = [f"ns.dead{index}" if fault == "in a dead zone" else f"bad{index}" for index in range(6)]
    lines = [f"sub NS {name}" for name in (*bad, "good0", "good1")] + [f"good{n} A {OTHER}" for n in (0, 1)]
    for index, name in enumerate(bad):
        host = f"127.0.1.{index}"
        await world.serve("", "unrelated.", host)
        world[host].silent = fault != "refusing"
        lines.append(
            {
                "absent": "",
                "without address": f"{name} TXT none",
                "in a dead zone": f"dead{index} NS ns.dead{index}; {name} A {host}",
            }.get(fault, f"{name} A {host}")
        )
    await world.serve(";".join(lines))
    await world.serve(ANYTHING, CHILD, OTHER)
    world[HOST].tamper = lambda query, reply: query.question.name == wire("sub") and reply.additional.clear()
    for _ in range(12):
        assert await world.resolver().says("www.sub A") == ADDRESS


@pytest.mark.parametrize("fault", ["silence", SERVFAIL])
@pytest.mark.parametrize("island", [False, True])
async def test_nothing_is_asked_about_ds_below_an_unsigned_delegation(autojump_clock, world, island, fault):
    signer = Signer(ZONE)
    await world.serve(f"sub NS ns.sub; ns.sub A {OTHER}", signer=signer)
    await world.serve(f"lb NS ns.lb; ns.lb A {THIRD}", CHILD, OTHER)
    await world.serve(f"www A {ADDRESS}", f"lb.{CHILD}", THIRD, signer=Signer(f"lb.{CHILD}") if island else None)
    world[OTHER].tamper = lambda query, reply: query.question.rtype == DS and empty(reply, SERVFAIL)
    world[OTHER].ignores = lambda query, tcp: query.question.rtype == DS and fault == "silence"
    assert await world.resolver(signer.ds).says("www.lb.sub A") == ADDRESS
    assert [one for one in world.questions() if one.endswith((" DS", " DNSKEY"))] == ["z.test. DNSKEY"]


@pytest.mark.parametrize("is_signed", [False, True])
async def test_a_failed_ds_query_counts_only_if_no_cut_above_is_unsigned(autojump_clock, world, is_signed):
    signer, child = Signer(ZONE), Signer(CHILD)
    await world.serve("sub NS ns.sub;" + f"sub DS {child.ds_text()}" * is_signed, signer=signer)
    await world.serve("lb NS ns.lb", CHILD, signer=child)
    await world.serve(f"www A {ADDRESS}", f"lb.{CHILD}", signer=Signer(f"lb.{CHILD}"))
    world[HOST].tamper = lambda query, reply: query.question[:2] == (wire("lb.sub"), DS) and empty(reply, SERVFAIL)
    resolver = world.resolver(signer.ds, forwarders={ROOT: (UpstreamServer(HOST),)})
    assert await resolver.says("www.lb.sub A") == ("SERVFAIL" if is_signed else ADDRESS)


@pytest.mark.parametrize("rcode", [NOERROR, NXDOMAIN])
async def test_a_denial_beside_an_alias_is_not_held_against_its_target(autojump_clock, world, rcode):
    await world.serve(f"alias CNAME www; www A {ADDRESS}")

    def deny(query, reply):
        if reply.answer[0].rtype == CNAME:
            reply.rcode, reply.answer[1:], reply.authority = rcode, [], records("@ SOA a. b. 1 99 99 99 99")

    world[HOST].tamper = deny
    resolver = world.resolver()
    assert [await resolver.says(question) for question in ("alias A", "www A")] == [ADDRESS] * 2


@pytest.mark.parametrize("knows_cut", [False, True])
async def test_a_parents_copy_of_an_aliases_target_does_not_replace_the_childs(autojump_clock, world, knows_cut):
    await world.serve(f"alias CNAME www.sub; sub NS ns.sub; ns.sub A {OTHER}")
    await world.serve(ANYTHING, CHILD, OTHER)
    resolver = world.resolver()
    if knows_cut:
        await resolver.ask("other.sub A")
    world[HOST].tamper = lambda query, reply: reply.answer.extend(records("www.sub A 192.0.2.66"))
    assert await resolver.says("alias A") == ADDRESS


async def test_a_target_that_comes_without_its_signature_is_asked_for_itself(autojump_clock, world):
    signer = Signer(ZONE)
    await world.serve(f"alias CNAME www; www A {ADDRESS}", signer=signer)
    world[HOST].tamper = lambda query, reply: (
        query.question.name == wire("alias") and reply.answer and reply.answer.pop()
    )
    assert (await world.resolver(signer.ds).ask("alias A")).secure


@pytest.mark.parametrize("forwarded", [False, True])
@pytest.mark.parametrize("is_signed", [False, True])
async def test_an_alias_at_an_apex_hides_neither_keys_nor_ds(autojump_clock, world, is_signed, forwarded):
    signer, child = Signer(ZONE), Signer(CHILD) if is_signed else None
    await world.serve(
        f"sub NS ns.sub; ns.sub A {OTHER};" + (f"sub DS {child.ds_text()}" if child else ""), signer=signer
    )
    host, alias = HOST if forwarded else OTHER, records("sub CNAME www.sub")
    await world.serve(f"www A {ADDRESS}; mail A {ADDRESS}", CHILD, host, signer=child)

    def redirect(query, reply):
        if query.question[:2] == (wire("sub"), A):
            reply.answer, reply.authority = alias + ([child.signature(alias)] if child else []), []

    world[host].tamper = redirect
    resolver = world.resolver(signer.ds, **{"forwarders": {ROOT: (UpstreamServer(HOST),)}} if forwarded else {})
    for question in "sub A", "mail.sub A":
        assert await resolver.says(question) == ADDRESS
        assert (await resolver.ask(question)).secure == is_signed


@pytest.mark.parametrize("denial", ["nsec", "nsec3"])
async def test_a_signed_proof_of_an_empty_non_terminal_outweighs_the_rcode(autojump_clock, world, denial):
    signer = Signer(ZONE, denial)
    await world.serve(f"www.empty A {ADDRESS}", signer=signer)
    world[HOST].tamper = lambda query, reply: reply.answer or setattr(reply, "rcode", NXDOMAIN)
    resolver = world.resolver(signer.ds)
    assert [await resolver.says(one) for one in ("empty A", "www.empty A")] == ["NODATA", ADDRESS]


@pytest.mark.parametrize(
    "mangle",
    [lambda wire: wire + bytes(4), lambda wire: wire + b"\xff" * 99, lambda wire: wire[:-11]],
    ids=["padded", "garbage after it", "OPT taken off"],
)
async def test_a_whole_reply_is_used_whatever_follows(autojump_clock, world, mangle):
    await world.serve(ANYTHING)
    world[HOST].mangle = lambda wire, tcp: mangle(wire)
    assert await costs(world.resolver(), world, "www A") == 1


@pytest.mark.parametrize("flag", [TC >> 8, 0], ids=["with TC", "without"])
async def test_a_reply_that_is_cut_anywhere_is_fetched_over_tcp(autojump_clock, world, flag):
    await world.serve(ANYTHING)
    for size in range(12, 44):
        world[HOST].mangle = lambda wire, tcp, size=size: (
            wire if tcp else wire[:2] + bytes([wire[2] | flag]) + wire[3:size]
        )
        assert await costs(world.resolver(), world, "www A") == 2


@pytest.mark.parametrize(
    ("validity", "limit", "accepted"),
    [
        ((WALL + 3500, WALL + 7200), DAY, True),
        ((WALL + 3700, WALL + 7200), DAY, False),
        ((WALL - 5 * DAY, WALL - 10 * 3600), DAY, True),
        ((WALL - 5 * DAY, WALL - 12 * 3600), DAY, False),
        ((WALL - 90 * DAY, WALL - DAY - 60), DAY, False),
        ((WALL + 60, WALL - 60), DAY, False),
        ((WALL - DAY, WALL - 1), 0, False),
    ],
)
async def test_signatures_are_allowed_a_bounded_clock_skew(autojump_clock, world, validity, limit, accepted):
    signer = Signer(ZONE, validity=validity)
    await world.serve(f"www A {ADDRESS}", signer=signer)
    assert (await world.resolver(signer.ds, max_clock_skew=limit).ask("www A")).secure == accepted


async def test_a_dname_that_applies_twice_is_given_once(autojump_clock, world):
    await world.serve(f"old 0 DNAME @; www A {ADDRESS}")
    answer = (await world.resolver(minimise=False).ask("www.old.old A")).answer
    assert [record.rtype for record in answer] == [DNAME, CNAME, CNAME, A]
