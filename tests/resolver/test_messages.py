"""The quick readers and writer agree with `Message`."""

import random

from secondaryd.resolver.messages import match_reply, read_request, write_message
from secondaryd.wire.constants import QR, RD, A
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Malformed
from tests.resolver.engine.world import records, wire

ADDRESS = "192.0.2.1"
EDNS = None, Edns(), Edns(4096, True, ((10, bytes(8)),))


def reading(read, packet):
    try:
        return read(packet)
    except Malformed:
        return None


def test_a_damaged_request_is_read_the_same():
    rng = random.Random(1)
    for _ in range(5000):
        packet = bytearray(Message(7, RD, Question(wire("www"), A), edns=rng.choice(EDNS)).to_wire() + bytes(2))
        packet[rng.randrange(len(packet))] = rng.choice((0, 1, 41, 250, rng.randrange(256)))
        packet = bytes(packet[: rng.randrange(8, 120)])
        assert reading(read_request, packet) == reading(Message.from_wire, packet)


def test_a_response_is_written_the_same_or_not_at_all():
    question, answer = Question(wire("www"), A), records(f"www CNAME other; other A {ADDRESS}")
    for edns in EDNS:
        for rcode in (0, 3, 16) if edns else (0, 3):
            whole = Message(7, QR, question, 0, rcode, answer, answer[:1], edns=edns).to_wire()
            for limit in range(len(whole) + 1):
                written = write_message(7, QR, question, answer, answer[:1], edns, rcode, limit)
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
