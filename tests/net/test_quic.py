"""QUIC's gate, its handshake and a client's streams, with no socket."""

import pytest
import trio
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa

from secondaryd.errors import SecondarydError
from secondaryd.wire.framing import framed
from tests.harness.needs import needs_quic
from tests.net.certificates import Authority

needs_quic()

from qh3.tls import HandshakeType  # noqa: E402

from secondaryd.net.quic import replies  # noqa: E402
from secondaryd.net.quic.gate import TOKEN_LIFETIME, Gate, Validated  # noqa: E402
from secondaryd.net.quic.replies import BadStream, JoinedReplies  # noqa: E402
from secondaryd.net.quic.session import QuicSession, configuration  # noqa: E402
from secondaryd.net.quic.stream import QuicStream  # noqa: E402

ADDRESS = "192.0.2.1", 853
SOURCE = bytes([192, 0, 2, 1])


@pytest.fixture
def ca(tmp_path):
    return Authority(tmp_path)


def first_datagram(client):
    return client.transmit(0)[0][0]


def new_client(identity=(None, None)):
    client = QuicSession(configuration(*identity, 30, is_client=True))
    client.connect(ADDRESS, 0)
    return client


def test_our_hello_is_one_datagram():
    assert len(new_client().transmit(0)) == 1


def test_only_the_address_that_got_a_token_is_let_in_and_only_for_a_while():
    client = new_client()
    gate = Gate(b"secret")
    first = first_datagram(client)
    retry = gate.examine(first, SOURCE, 100)
    assert len(retry) < len(first) / 10
    client.receive(retry, ADDRESS, 0)
    second = first_datagram(client)
    validated = Gate(b"secret").examine(second, SOURCE, 101)
    assert validated == Validated(client.original_destination_connection_id, second[6:14])
    for outcome in (
        gate.examine(second, bytes([192, 0, 2, 2]), 101),
        gate.examine(second, SOURCE, 101 + TOKEN_LIFETIME),
        gate.examine(second[:6] + bytes(8) + second[14:], SOURCE, 101),
        Gate(b"another").examine(second, SOURCE, 101),
    ):
        assert isinstance(outcome, bytes)


def test_the_gate_answers_only_a_full_datagram_that_could_begin_a_connection():
    first = first_datagram(new_client())
    gate = Gate(b"secret")
    early_data = bytes([first[0] | 0x10]) + first[1:]
    negotiation = first[:1] + bytes(4) + first[5:]
    for ignored in first[:1199], b"", b"\x40" + first[1:], early_data, negotiation:
        assert gate.examine(ignored, SOURCE, 0) is None
    offer = gate.examine(first[:1] + b"\x1a\x2a\x3a\x4a" + first[5:], SOURCE, 0)
    assert (offer[1:5], offer[-4:]) == (bytes(4), b"\0\0\0\1")


def shake_hands(client, identity):
    """The server's end, once neither side has more to say."""
    server = QuicSession(
        configuration(*identity, 30, is_client=False),
        asks_for_certificate=True,
        original_destination_connection_id=client.original_destination_connection_id,
    )
    for step in range(8):
        for sender, receiver in (client, server), (server, client):
            for datagram, _ in sender.transmit(step / 100):
                receiver.receive(datagram, ADDRESS, step / 100)
    return server


KEYS = {
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
}


@pytest.mark.parametrize("kind", KEYS)
def test_each_side_gets_the_others_chain(ca, tmp_path, kind):
    key = KEYS[kind]()
    client = new_client(Authority(tmp_path, "middle", ca).issue("client.test", key=key))
    server = shake_hands(client, ca.issue("ns.test", key=key))
    assert (server.is_established, server.has_ended, client.has_ended) == (True, False, False)
    assert [b"client.test" in der for der in server.peer_chain()] == [True, False]
    assert [b"ns.test" in der for der in client.peer_chain()] == [True]


def test_a_client_need_not_show_a_certificate(ca):
    server = shake_hands(new_client(), ca.issue("ns.test"))
    assert (server.is_established, server.peer_chain()) == (True, [])


def test_a_certificate_is_nothing_without_its_key(ca):
    client = new_client((ca.issue("client.test")[0], ca.issue("thief.test")[1]))
    server = shake_hands(client, ca.issue("ns.test"))
    assert (server.is_established, server.peer_chain()) == (False, [])
    assert client.why_ended() == "the handshake failed (decrypt error)"


def test_the_proof_of_the_key_cannot_be_left_out(ca):
    client = new_client(ca.issue("client.test"))
    client.tls.certificate_private_key = None
    server = shake_hands(client, ca.issue("ns.test"))
    assert (server.is_established, server.peer_chain()) == (False, [])
    assert client.why_ended() == "the handshake failed (unexpected message)"


def test_a_huge_handshake_message_is_not_gathered(ca):
    client = new_client()
    client._create_core(ADDRESS, client.original_destination_connection_id, 0)
    client._core.send_crypto(0, 0, bytes([HandshakeType.CLIENT_HELLO]) + (1 << 20).to_bytes(3))
    shake_hands(client, ca.issue("ns.test"))
    assert client.why_ended() == "the handshake failed (decode error)"


def test_a_key_that_only_tls_can_use_is_named(ca):
    with pytest.raises(SecondarydError, match=r"ca-ns\.test\.key for QUIC: it takes only RSA, ECDSA and Ed25519"):
        configuration(*ca.issue("ns.test", key=ed448.Ed448PrivateKey.generate()), 30, is_client=False)


class SilentSocket:
    def send(self, datagram):
        pass

    async def receive(self):
        await trio.sleep_forever()


async def test_a_server_that_owes_a_reply_is_pinged_soon_and_then_once_a_second(ca, autojump_clock):
    client = new_client()
    shake_hands(client, ca.issue("ns.test"))
    pings = []
    client.ping = lambda: pings.append(trio.current_time())
    stream = QuicStream(client, SilentSocket())
    await trio.sleep_until(1)
    await stream.send_all(message(b"AA", b"a"))
    with trio.move_on_after(10):
        await stream.receive_some()
    assert pings[0] < 1.1
    assert pings[-1] - pings[-2] == pytest.approx(1)
    assert len(pings) < 16


def message(ident, filler):
    return framed([ident + filler * 20])


def test_replies_on_several_streams_come_out_whole_with_their_ids():
    joined = JoinedReplies()
    joined.expect(0, b"AA")
    joined.add(0, message(b"\0\0", b"a")[:9], False)
    taken = joined.take()
    assert taken == message(b"AA", b"a")[:9]
    joined.expect(4, b"BB")
    joined.add(4, message(b"\0\0", b"b") + message(b"\0\0", b"c")[:9], False)
    assert joined.take() == b""
    joined.add(0, message(b"\0\0", b"a")[9:], True)
    taken += joined.take()
    assert taken == message(b"AA", b"a") + message(b"BB", b"b")
    joined.add(4, message(b"\0\0", b"c")[9:], True)
    assert (joined.take(), len(joined)) == (message(b"BB", b"c"), 0)


@pytest.mark.parametrize(
    ("stream", "data", "complaint"),
    [
        (1, b"", "did not open"),
        (0, message(b"\0\0", b"a")[:-1], "ended within"),
        (0, framed([b"\0\0\0"]), "shorter than a header"),
        (0, bytes(101), "unfinished"),
    ],
)
def test_a_stream_that_breaks_the_rules(monkeypatch, stream, data, complaint):
    monkeypatch.setattr(replies, "MAX_HELD", 100)
    joined = JoinedReplies()
    joined.expect(0, b"AA")
    with pytest.raises(BadStream, match=complaint):
        joined.add(stream, data, True)
        joined.take()
