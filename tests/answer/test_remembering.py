"""What a worker remembers changes no response, and outlasts every commit but those to its own zone."""

import random

import dns.message
import dns.name
import dns.rcode
import pytest

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.answer.response_cache import ResponseCache
from secondaryd.answer.zone_view import ZoneView
from secondaryd.store.data.keys import NAMES, KeyMaker
from secondaryd.wire.message import Edns, Message, Question
from tests.answer.test_denial import SIGNATURE, above, chain
from tests.store.stores import CLIENT, ask, wire

ZONE = f"""
@ RRSIG SOA {SIGNATURE}
a.b A 192.0.2.1
*.wild TXT t
alias CNAME x.safe
lost CNAME x.b
safe NS ns.safe
safe NS ns
safe DS 1 13 2 {"ab" * 32}
safe RRSIG DS {SIGNATURE}
ns.safe A 192.0.2.2
open.ent NS ns.safe
"""
# Compiled modules do not export their numbers.
OPEN_ZONES, MAX_KEPT_BYTES, FLOOD, SAMPLE = 32, 16 << 10, 256, 8
MANY = "".join(f"many NS h{n}\nh{n} AAAA 2001:db8::{n}\n" for n in range(14))  # Its addresses do not always fit.


@pytest.mark.parametrize("denial", [None, "NSEC", "NSEC3"])
async def test_referrals_and_denials_are_the_same_from_a_template_whatever_the_name(serve, denial):
    owners = {dns.name.from_text(f"{name}example.") for name in ("", "ns.", "a.b.", "*.wild.", "safe.", "many.")}
    text = ZONE + MANY
    if denial == "NSEC":
        text += chain(owners | {dns.name.from_text("open.ent.example.")}, False)[1]
    elif denial:  # With opt-out, so that "ent" is not in the chain.
        text += "@ NSEC3PARAM 1 0 1 ab\n" + chain({name for owner in owners for name in above(owner)}, True)[1]
    store, rng = await serve(text), random.Random(1)
    plain, remembering = Responder(Policy()), Responder(Policy(), cache=ResponseCache())
    with store.read() as txn:
        for responder in plain, remembering:
            responder.read_from(txn)
        for number in range(2000):
            labels = [rng.choice(("ns", "a", "X" * rng.randint(1, 63))) for _ in range(rng.randint(0, 3))]
            below = rng.choice(("", "b.", "wild.", "safe.", "Safe.", "open.ent.", "ent.", "many.", "alias.", "lost."))
            question = Question(wire("".join(f"{label}." for label in labels) + f"{below}example."), 1)
            edns = rng.choice((None, Edns(), Edns(1232, True), Edns(1232, True), Edns(rng.randint(512, 700), True)))
            packet = Message(number, question=question, edns=edns).to_wire()
            assert remembering.respond(packet, CLIENT, False) == plain.respond(packet, CLIENT, False)
            assert remembering.writer.to_bytes() == plain.writer.to_bytes()
            if number % 20 == 0:
                dns.message.from_wire(remembering.writer.to_bytes())


async def test_only_a_new_version_of_its_own_zone_ends_what_is_remembered(serve):
    origin, responder = wire("example."), Responder(Policy(), cache=ResponseCache())
    store = await serve("www A 192.0.2.1\nsub NS old.test.\n")

    def answers(name):
        address = ask(store, "www.example.", "A", responder=responder).answer
        referral = ask(store, f"{name}.sub.example.", "A", responder=responder).authority
        return [str(rrset[0]) for rrset in (*address, *referral)]

    def tamper_and_renew(txn):
        """Behind the version's back, so that only a response that was remembered can still be right."""
        header = txn.header(origin)
        view = ZoneView(txn.key_cursor("nodes"), origin, header.to_bytes())
        assert (view.deadline, view.version) == (header.deadline, header.version)
        keys = KeyMaker(header.generation, origin)
        for name, old, new in ("www", b"\xc0\0\2\1", bytes(4)), ("sub", b"old", b"bad"):
            key = keys.key(NAMES, wire(f"{name}.example."))
            txn.nodes.put(key, txn.nodes.get(key).replace(old, new))
        txn.zones.put(origin, header.replace(deadline=1e12).to_bytes())

    assert answers("a") == answers("bb") == ["192.0.2.1", "old.test."]
    await store.write(tamper_and_renew)
    await serve("", "other.")
    assert answers("ccc") == ["192.0.2.1", "old.test."]
    await serve("www A 192.0.2.2\nsub NS new.test.\n")
    assert answers("dddd") == ["192.0.2.2", "new.test."]
    await serve("", "www.example.")
    assert answers("eeeee") == ["new.test."]


async def test_more_zones_than_stay_open_each_get_their_own_answers(serve):
    """Some have an apex too large to keep, which must be read again on each return to the zone."""
    large = "".join(f'@ TXT "{n}{"x" * 200}"\n' for n in range(MAX_KEPT_BYTES // 200))
    for n in range(3 * OPEN_ZONES):
        store = await serve(f"@ A 10.0.0.{n}\n* A 10.0.1.{n}\n{large * (n % 8 == 0)}", f"z{n}.example.")
    rng, responder = random.Random(1), Responder(Policy())
    with store.read() as txn:
        responder.read_from(txn)
        for _ in range(1000):
            n, below = rng.randrange(rng.choice((3, 3 * OPEN_ZONES))), rng.randrange(2)
            responder.respond(dns.message.make_query(f"{'a.' * below}z{n}.example.", "A").to_wire(), CLIENT, False)
            assert str(dns.message.from_wire(responder.writer.to_bytes()).answer[0][0]) == f"10.0.{below}.{n}"


async def test_a_popular_name_is_still_remembered_once_a_flood_has_begun(serve):
    origin, responder = wire("example."), Responder(Policy(), cache=ResponseCache())
    store = await serve("www A 192.0.2.1\n")
    for n in range(2 * FLOOD):
        assert ask(store, f"n{n}.example.", "A", responder=responder).rcode() == dns.rcode.NXDOMAIN
    with store.read() as txn:
        key = KeyMaker(txn.header(origin).generation, origin).key(NAMES, wire("www.example."))
    for _ in range(2 * SAMPLE):
        ask(store, "www.example.", "A", responder=responder)
    await store.write(lambda txn: txn.nodes.delete(key))  # Now only a remembered response can be right.
    for _ in range(SAMPLE):
        assert str(ask(store, "www.example.", "A", responder=responder).answer[0][0]) == "192.0.2.1"
