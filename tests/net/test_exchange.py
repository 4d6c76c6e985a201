"""The client helpers, against dnspython as the server."""

import dns.flags
import dns.message
import dns.tsig
import pytest
import trio
import trio.testing

from secondaryd.net.exchange import WINDOW, Exchange, ExchangeError, Silence, over_stream
from secondaryd.wire.constants import NOTIMP, TC, A
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_from_text
from secondaryd.wire.tsig import Key
from tests.harness.asking import ask, over_udp
from tests.harness.ports import HOST, free_port

KEY = Key(b"\3key\0", "hmac-sha256", b"0123456789abcdef")


def question(name="www.test"):
    return Message(question=Question(name_from_text(name), A))


def response(wire, *, flags=0):
    reply = dns.message.make_response(dns.message.from_wire(wire, keyring=dns.tsig.Key("key", KEY.secret)))
    reply.flags |= flags
    return reply.to_wire()


async def serve(nursery, replies):
    """`replies(wire, source)` lists the datagrams to send back. TCP always gets a plain response."""
    address = HOST, free_port()

    async def udp(task_status):
        with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
            await sock.bind(address)
            task_status.started()
            while True:
                wire, source = await sock.recvfrom(4096)
                for reply in replies(wire, source[0]):
                    await sock.sendto(reply, source)

    async def tcp(stream):
        reply = response((await stream.receive_some())[2:])
        await stream.send_all(len(reply).to_bytes(2) + reply)

    await nursery.start(udp)
    await nursery.start(trio.serve_listeners, tcp, await trio.open_tcp_listeners(address[1], host=HOST))
    return address


async def test_strays_are_passed_over_until_the_reply_comes(nursery):
    def replies(wire, _):
        good = response(wire)
        return [b"", b"junk", wire, bytes([good[0] ^ 1]) + good[1:], good.replace(b"www", b"ftp"), good]

    reply = await ask(await serve(nursery, replies), question(), timeout=10)
    assert reply.question.name == b"\3www\4test\0"
    assert reply.flags & dns.flags.QR


@pytest.mark.parametrize("replies", [lambda wire, _: [response(wire, flags=TC)], lambda *_: []], ids=["cut", "silent"])
async def test_tcp_follows_udp(nursery, replies):
    reply = await ask(await serve(nursery, replies), question(), KEY, timeout=0.5)
    assert not reply.flags & TC
    assert reply.signature.key_name == KEY.name


async def test_an_unsigned_reply_to_a_signed_question_is_not_believed(nursery):
    address = await serve(nursery, lambda wire, _: [wire[:2] + response(question().to_wire())[2:]])
    with pytest.raises(ExchangeError, match="not signed"):
        await ask(address, question(), KEY, timeout=10)


async def test_a_bare_header_can_say_no(nursery):
    address = await serve(nursery, lambda wire, _: [wire[:2] + b"\x80\x04" + bytes(8)])
    assert (await ask(address, question(), timeout=10)).rcode == NOTIMP


async def test_the_source_address_is_the_one_asked_for(nursery):
    sources = []
    address = await serve(nursery, lambda wire, source: sources.append(source) or [response(wire)])
    await over_udp(address, [Exchange(question())], timeout=10, source="127.0.0.9")
    assert sources == ["127.0.0.9"]


async def test_a_closed_port_says_so():
    with pytest.raises(ExchangeError, match=r"^connection refused$"):
        await ask((HOST, free_port()), question())


async def test_no_more_than_a_window_goes_to_a_silent_server(nursery):
    heard = []
    address = await serve(nursery, lambda wire, _: heard.append(wire) or [])
    with pytest.raises(Silence):
        await over_udp(address, (Exchange(question(f"n{n}.test")) for n in range(200)), timeout=0.3)
    await trio.testing.wait_all_tasks_blocked()
    assert len(heard) == WINDOW


async def test_replies_on_a_stream_may_come_in_any_order_and_in_pieces(nursery):
    ours, theirs = trio.testing.memory_stream_pair()

    async def backwards():
        async for frames in theirs:
            replies = []
            while frames:
                end = 2 + int.from_bytes(frames[:2])
                replies, frames = [response(bytes(frames[2:end])), *replies], frames[end:]
            data = b"".join(len(reply).to_bytes(2) + reply for reply in replies)
            for at in range(0, len(data), 37):
                await theirs.send_all(data[at : at + 37])

    nursery.start_soon(backwards)
    exchanges = [Exchange(question(f"n{n}.test"), KEY) for n in range(100)]
    await over_stream(ours, exchanges, timeout=10)
    assert all(each.reply.question == each.request.question and not each.tsig_error for each in exchanges)
