"""What one zone says, or one question costs, must not reach past a cut, a route or an anchor."""

import pytest
import trio

from secondaryd.resolver import budget
from secondaryd.resolver.settings import UpstreamServer
from secondaryd.wire.constants import DNSKEY, NOERROR, SERVFAIL, A
from secondaryd.wire.ede import EDE_BOGUS
from secondaryd.wire.name import ROOT
from tests.resolver.engine.signer import Signer
from tests.resolver.engine.world import HOST, ORIGIN, OTHER, ZONE, records, wire

CHILD, THIRD = "sub.z.test.", "127.0.0.12"


@pytest.mark.parametrize("parent", ["", "sub CNAME www; www A 192.0.2.66"], ids=["absent", "alias"])
async def test_the_parents_reply_about_ds_does_not_hide_a_stub(autojump_clock, world, parent):
    await world.serve(parent)
    await world.serve("@ A 192.0.2.1", CHILD, OTHER)
    resolver = world.resolver(stubs={ORIGIN: (UpstreamServer(HOST),), wire("sub"): (UpstreamServer(OTHER),)})
    await resolver.ask("sub DS")
    assert resolver.knows("sub DS")
    assert await resolver.says("sub A") == "192.0.2.1"


async def test_a_child_cannot_speak_for_its_own_ds(autojump_clock, world):
    ds = Signer(CHILD).ds_text()
    await world.serve(f"sub NS ns.sub; ns.sub A {OTHER}; sub DS {ds}")
    await world.serve("www CNAME @", CHILD, OTHER)
    world[OTHER].tamper = lambda query, reply: reply.answer.extend(records(f"sub DS 1 15 2 {'ab' * 32}"))
    resolver = world.resolver()
    assert [await resolver.says(question) for question in ("www.sub DS", "sub DS")] == [ds, ds]


@pytest.mark.parametrize(("signed", "negative"), [(False, False), (True, False), (True, True)])
async def test_nxdomain_stops_at_an_anchor_below_it(autojump_clock, world, signed, negative):
    parent, private = Signer(ZONE), Signer(f"a.{CHILD}")
    await world.serve("", signer=parent)
    await world.serve("www A 192.0.2.1", private.zone, signer=private)
    anchors = [parent.ds] * signed + [private.ds] * (not negative)
    resolver = world.resolver(*anchors, negative_trust_anchors=frozenset([private.origin] * negative))
    assert await resolver.says("sub A") == "NXDOMAIN"
    result = await resolver.ask("www.a.sub A")
    assert (result.rcode, result.secure) == (NOERROR, not negative)


async def test_a_dname_above_an_anchor_does_not_redirect_its_zone(autojump_clock, world):
    await world.serve("sub DNAME other; www.a.other A 192.0.2.66")
    resolver = world.resolver(Signer(f"a.{CHILD}").ds)
    for _ in range(2):
        assert (await resolver.ask("www.a.sub A")).error[0] == EDE_BOGUS
        assert await resolver.says("www.b.sub A") == "NXDOMAIN"
        await trio.sleep(20)


async def test_an_unsigned_alias_in_place_of_keys_does_not_make_a_zone_insecure(autojump_clock, world):
    signer, asked = Signer(ZONE), []

    def forge(query, reply):
        if query.question.rtype == DNSKEY:
            asked.append(query)
            reply.answer[:] = reply.answer[:1] if len(asked) == 1 else records("@ DNAME other.", "test.")
        reply.answer[:] = [r._replace(rdata=bytes([192, 0, 2, 66])) if r.rtype == A else r for r in reply.answer]

    for host in HOST, OTHER:
        await world.serve("www A 192.0.2.1", host=host, signer=signer)
        world[host].tamper = forge
    resolver = world.resolver(signer.ds, forwarders={ROOT: (UpstreamServer(HOST), UpstreamServer(OTHER))})
    assert await resolver.says("www A") == "SERVFAIL"
    assert len(asked) > 1


async def test_a_zone_that_its_parent_dropped_cannot_live_on_in_its_children(autojump_clock, world):
    await world.serve(f"sub 60 NS ns.sub; ns.sub 60 A {OTHER}")
    await world.serve(f"deep NS ns.deep; ns.deep A {THIRD}", CHILD, OTHER)
    await world.serve("* A 192.0.2.1", f"deep.{CHILD}", THIRD)
    resolver = world.resolver()
    assert await resolver.says("a.deep.sub A") == "192.0.2.1"
    await world.serve("", serial=2)
    await trio.sleep(61)
    assert await resolver.says("b.deep.sub A") == "NXDOMAIN"


@pytest.mark.parametrize("allowance", ["queries", "time"])
async def test_a_costly_alias_does_not_make_its_target_fail(autojump_clock, world, monkeypatch, allowance):
    await world.serve("a CNAME b.other.; c CNAME www.other.")
    await world.serve(f"b CNAME c.{ZONE}; www A 192.0.2.1", "other.", OTHER)
    resolver = world.resolver(stubs={ORIGIN: (UpstreamServer(HOST),), wire("other."): (UpstreamServer(OTHER),)})
    if allowance == "queries":
        monkeypatch.setattr(budget, "MAX_QUERIES", 3)
    else:
        monkeypatch.setattr("secondaryd.resolver.engine.engine.DEADLINE", 0.035)
    assert await resolver.says("a A") == "SERVFAIL"
    assert await resolver.says("www.other. A") == "192.0.2.1"


async def test_nxdomain_without_a_question_is_not_believed(autojump_clock, world):
    await world.serve("")
    world[HOST].tamper = lambda query, reply: setattr(reply, "question", None)
    assert (await world.resolver().ask("absent A")).rcode == SERVFAIL
