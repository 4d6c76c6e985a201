import time

import dns.message
import dns.tsig
import pytest

from secondaryd.wire.constants import BADKEY, BADSIG, BADTIME, BADTRUNC, NOTAUTH
from secondaryd.wire.message import Message, Question
from secondaryd.wire.tsig import ALGORITHMS, Key, Rejected, Tsig, TsigError

KEY = Key(b"\1k\0", "hmac-sha256", b"s" * 32)
QUERY = Message(9, question=Question(b"\1a\0", 6)).to_wire()
REPLY = Message(9, 0x8000, Question(b"\1a\0", 6)).to_wire()


def check(tsig, wire):
    tsig.verify(wire, Message.from_wire(wire).signature)


def accept(wire, now=time.time):
    return Tsig.accept(wire, Message.from_wire(wire).signature, {KEY.name: KEY}, now)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_dnspython_agrees_in_both_directions(algorithm):
    ours = Tsig(Key(KEY.name, algorithm, KEY.secret))
    theirs = dns.tsig.Key("k", KEY.secret, dns.tsig.HMAC_MD5 if algorithm == "hmac-md5" else algorithm)
    signed = ours.sign(QUERY)
    assert len(signed) == len(QUERY) + ours.size
    query = dns.message.from_wire(signed, keyring=theirs)
    assert query.had_tsig
    check(ours, dns.message.make_response(query).to_wire())


def test_a_stream_may_skip_99_signatures_but_not_its_first():
    client = Tsig(KEY)
    server = accept(client.sign(QUERY))
    with pytest.raises(TsigError, match="not signed"):
        check(client, REPLY)
    check(client, server.sign(REPLY))
    for _ in range(99):
        check(client, REPLY)
    with pytest.raises(TsigError, match="more than 99"):
        check(client, REPLY)
    with pytest.raises(TsigError, match="BADSIG"):
        check(client, server.sign(REPLY))  # The server never sent those 99.


@pytest.mark.parametrize(
    ("key", "skew", "code", "complaint"),
    [
        (Key(b"\1x\0", "hmac-sha256", KEY.secret), 0, BADKEY, "does not know the key.*no ACL there allows it"),
        (Key(KEY.name, "hmac-sha1", KEY.secret), 0, BADKEY, "another algorithm"),
        (Key(KEY.name, "hmac-sha256", b"other"), 0, BADSIG, "secret"),
        (KEY, 412, BADTIME, "its clock is 412s ahead of ours"),
    ],
)
def test_a_rejection_tells_the_client_why(key, skew, code, complaint):
    client = Tsig(key, lambda: 1000)
    with pytest.raises(Rejected) as rejected:
        accept(client.sign(QUERY), lambda: 1000 + skew)
    assert rejected.value.code == code
    reply = rejected.value.finish(Message.from_wire(QUERY).reply(NOTAUTH).to_wire())
    assert bool(Message.from_wire(reply).signature.mac) == (code == BADTIME)
    with pytest.raises(TsigError, match=complaint):
        check(client, reply)


@pytest.mark.parametrize(("length", "code"), [(0, BADSIG), (16, BADTRUNC)])
def test_a_shortened_mac_is_never_accepted(length, code):
    signature = Message.from_wire(Tsig(KEY).sign(QUERY)).signature
    with pytest.raises(Rejected) as rejected:
        accept(signature._replace(mac=signature.mac[:length]).append_to(QUERY))
    assert rejected.value.code == code


def test_a_key_does_not_show_its_secret():
    assert "sss" not in repr(KEY)
