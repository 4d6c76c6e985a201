"""The resolver's sockets."""

import socket

import dns.message
import pytest
import trio

from secondaryd.net import tls
from secondaryd.net.doh import over_https
from secondaryd.net.exchange import Exchange, over_stream
from secondaryd.net.stream import Framed
from secondaryd.peers.network import connect
from secondaryd.resolver.serving import connections
from secondaryd.wire.constants import NOERROR, NOTAUTH
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Key
from tests.harness.asking import over_udp
from tests.harness.ports import HOST, free_port
from tests.net.certificates import Authority
from tests.resolver.rig import BY_KEY, FLUSH_KEY, ZONE, expire, query

PATIENT = 30


def exchange(message, key=None):
    return Exchange(Message.from_wire(message.to_wire()), key)


async def listening(start, more=""):
    address = HOST, free_port()
    rig = await start(f'listen = ["{HOST}:{address[1]}"]\n{more}')
    rig.listen()
    return rig, address


async def test_a_thick_stream_of_datagrams_is_answered_with_a_miss_in_its_midst(start):
    rig, address = await listening(start)
    await rig.warm("www A")
    exchanges = [exchange(query("other A" if number == 150 else "www A")) for number in range(300)]
    await over_udp(address, exchanges, timeout=PATIENT)
    assert [len(one.reply.answer) for one in exchanges] == [2] * 150 + [1] + [2] * 149


async def test_a_reply_leaves_from_the_address_that_was_asked(start):
    port = free_port()
    (await start(f'listen = ["0.0.0.0:{port}"]')).listen()
    for _ in range(3):
        await over_udp(("127.0.0.9", port), [asking := exchange(query("www A"))], timeout=PATIENT)
        assert asking.reply.answer


async def test_a_cached_response_is_not_for_strangers(start):
    rig, address = await listening(start, 'allow = ["127.0.0.1"]')
    await rig.warm("www A")
    await over_udp(address, [asking := exchange(query("www A"))], timeout=PATIENT, source="127.0.0.2")
    assert asking.reply.rcode == 5


async def test_a_slow_answer_holds_up_no_other_and_outlives_the_clients_last_word(start):
    _, address = await listening(start)
    async with await connect(address, timeout=PATIENT) as stream:
        framed = Framed(stream, PATIENT)
        await framed.send_many([query("slow A", id=1).to_wire(), b"junk", query("www A", id=2).to_wire()])
        await stream.send_eof()
        assert [dns.message.from_wire(await framed.receive()).id for _ in range(2)] == [2, 1]
        assert await framed.receive() is None


async def test_a_long_pipeline_waits_its_turn(start, monkeypatch):
    monkeypatch.setattr(connections, "MAX_PIPELINED", 3)
    _, address = await listening(start, "max_questions = 3")
    exchanges = [exchange(query(f"h{number % 60}.wild A")) for number in range(100)]
    async with await connect(address, timeout=PATIENT) as stream:
        await over_stream(stream, exchanges, timeout=PATIENT)
    assert all(one.reply.answer for one in exchanges)


async def test_idle_and_surplus_connections_are_closed(start):
    rig, address = await listening(start, "[limits]\ntcp_idle = 0.3\ntcp_connections_per_source = 1")
    with socket.create_connection(address) as first, socket.create_connection(address) as second:
        for sock in second, first:
            with trio.fail_after(PATIENT):
                await trio.lowlevel.wait_readable(sock)
            assert sock.recv(1) == b""
    assert rig.count("connections_refused") == 1


@pytest.mark.parametrize("transport", ["tls", "https"])
async def test_7_tls_authorizes_only_with_a_client_certificate_or_a_key(start, tmp_path, transport):
    ca, port = Authority(tmp_path), free_port()
    cert, key = ca.issue("resolver.test")
    rig, _ = await listening(
        start,
        f'listen_{transport} = ["{HOST}:{port}"]\ntls_cert = "{cert}"\ntls_key = "{key}"\ntls_client_ca = "{ca.path}"\n'
        f'{BY_KEY}[[resolver.expire_senders]]\nzones = ["{ZONE}"]\nclient_name = "Flusher.test."',
    )

    async def send(identity=(), key=None):
        context = tls.client_context(ca.path, *identity, alpn=["h2" if transport == "https" else "dot"])
        asking = exchange(expire("www A", key=None), key)
        await rig.warm("www A")
        async with await tls.secure(await connect((HOST, port), timeout=PATIENT), context, HOST, PATIENT) as stream:
            if transport == "https":
                await over_https(stream, [asking], host=HOST, timeout=PATIENT)
            else:
                await over_stream(stream, [asking], timeout=PATIENT)
        return asking.reply.rcode, await rig.holds("www A")

    assert await send() == (NOTAUTH, True)
    assert await send(ca.issue("laptop.test")) == (NOTAUTH, True)
    assert await send(ca.issue("flusher.test")) == (NOERROR, False)
    assert await send(key=Key(FLUSH_KEY.name.to_wire(), "hmac-sha256", FLUSH_KEY.secret)) == (NOERROR, False)
