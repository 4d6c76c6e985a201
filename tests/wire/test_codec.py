"""Whole messages are read and written as dnspython does it."""

import random
from contextlib import suppress

import dns.exception
import dns.message
import dns.rdata

from secondaryd.wire.constants import QR, RD, A
from secondaryd.wire.message import Edns, Message, Question, match_reply, read_message, write_message
from secondaryd.wire.record import Malformed
from tests.resolver.engine.world import records, wire

ADDRESS = "192.0.2.1"
EDNS = None, Edns(), Edns(4096, True, ((10, bytes(8)),))


def summary(packet):
    ours = read_message(packet)
    return ours.id, ours.rcode, ours.question and ours.question[1:], ours.edns and ours.edns.payload


def test_a_damaged_request_that_dnspython_reads_is_read_the_same():
    dns.rdata.load_all_types()
    rng, compared = random.Random(1), 0
    for _ in range(3000):
        packet = bytearray(Message(7, RD, Question(wire("www"), A), edns=rng.choice(EDNS)).to_wire() + bytes(2))
        packet[rng.randrange(len(packet))] = rng.choice((0, 1, 41, 250, rng.randrange(256)))
        packet = bytes(packet[: rng.randrange(8, 120)])
        try:
            theirs = dns.message.from_wire(packet, ignore_trailing=True)
        except (dns.exception.DNSException, ValueError):
            with suppress(Malformed):
                read_message(packet)
            continue
        if len(theirs.question) == 1:
            question = theirs.question[0].rdtype, theirs.question[0].rdclass
            assert summary(packet) == (theirs.id, theirs.rcode(), question, theirs.payload if theirs.opt else None)
            compared += 1
    assert compared > 1000


def test_a_response_is_written_whole_or_not_at_all():
    question, answer = Question(wire("www"), A), records(f"www CNAME other; other A {ADDRESS}")
    for edns in EDNS:
        for rcode in (0, 3, 16) if edns else (0, 3):
            whole = Message(7, QR, question, 0, rcode, answer, answer[:1], edns=edns).to_wire()
            theirs = dns.message.from_wire(whole)
            assert (theirs.rcode(), len(theirs.answer), len(theirs.authority)) == (rcode, 2, 1)
            for limit in range(len(whole) + 1):
                written = write_message(7, QR, question, (answer, answer[:1], []), edns, rcode, limit)
                assert written == (whole if limit == len(whole) else None)


def test_damaged_bytes_match_only_with_the_right_id_and_question():
    rng, query = random.Random(1), Message(7, 0, Question(wire("www"), A), edns=Edns())
    whole = query.reply()
    whole.answer = records(f"www CNAME other; other A {ADDRESS}")
    for _ in range(3000):
        damaged = bytearray(whole.to_wire()[: rng.randrange(120)])
        for _ in range(rng.randrange(3) if damaged else 0):
            damaged[rng.randrange(len(damaged))] = rng.randrange(256)
        if reply := match_reply(query, bytes(damaged)):
            assert damaged[:2] == b"\0\7"
            assert reply.question is None or reply.question.matches(query.question)
