"""The workers' TSIG, against the general implementation and dnspython."""

import random

import dns.message
import dns.tsig
import pytest

from secondaryd.answer.codes import FOR_MAIN
from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import ALGORITHMS, Key, Tsig
from tests.store.stores import respond, wire

NOW = 1_800_000_000
KEY = Key(wire("key.example."), "hmac-sha256", b"s" * 32)


def holding(key):
    responder = Responder(Policy())
    responder.use_keys(((key.name, *ALGORITHMS[key.algorithm], key.secret),))
    return responder


def signed(key=KEY, at=NOW, rtype=6, **fields):
    return Tsig(key, lambda: at).sign(Message(7, question=Question(wire("example."), rtype), **fields).to_wire())


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("secret", [b"short", b"long" * 40])
async def test_dnspython_accepts_the_response(serve, monkeypatch, algorithm, secret):
    """It compresses the key's name, and here a forwarder has changed the ID."""
    monkeypatch.setattr("time.time", lambda: NOW)
    store, key = await serve("".join(f"big TXT {n}{'x' * 100}\n" for n in range(4))), Key(KEY.name, algorithm, secret)
    theirs = dns.tsig.Key("KEY.example.", secret, dns.name.from_wire(ALGORITHMS[algorithm][0], 0)[0])
    for name, rtype, truncated in ("example.", "SOA", False), ("big.example.", "TXT", True):
        query = dns.message.make_query(name, rtype, id=1)
        query.use_tsig(theirs)
        response = respond(store, b"\0\2" + query.to_wire()[2:], responder=holding(key))
        reply = dns.message.from_wire(response, keyring=theirs, request_mac=query.mac)
        assert (reply.had_tsig, reply.id, bool(reply.answer), len(response) <= 512) == (True, 2, not truncated, True)


async def test_all_but_a_rightly_signed_query_goes_to_main(serve):
    store = await serve("")
    others = [Key(wire("other."), KEY.algorithm, KEY.secret), Key(KEY.name, "hmac-sha1", KEY.secret)]
    packets = [*map(signed, others), signed(Key(KEY.name, KEY.algorithm, b"wrong")), signed(at=NOW - 301)]
    packets += [signed(at=NOW + 301), signed(rtype=252), signed(rtype=251), signed(opcode=4), signed(opcode=5)]
    assert [respond(store, packet, responder=holding(KEY)) for packet in packets] == [FOR_MAIN] * len(packets)


async def test_a_damaged_query_passes_only_if_the_general_implementation_agrees(serve):
    store, rng, responder, passed = await serve(""), random.Random(1), holding(KEY), 0
    for _ in range(4000):
        packet = bytearray(signed())
        packet[rng.randrange(len(packet))] ^= 1 << rng.randrange(8)
        response = respond(store, bytes(packet), responder=responder)
        if isinstance(response, bytes) and Message.from_wire(response).signature:
            tsig = Tsig.accept(bytes(packet), Message.from_wire(bytes(packet)).signature, {KEY.name: KEY}, lambda: NOW)
            reply = Message.from_wire(response)
            assert response == tsig.sign(response[:11] + b"\0" + response[12 : reply.signature.start])
            passed += 1
    assert passed > 20  # The ID and the letter case of the key's name are not signed.
