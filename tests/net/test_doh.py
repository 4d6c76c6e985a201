import base64

import h2.connection
import h2.events
import pytest
import trio
import trio.testing

from secondaryd.net.doh import over_https, serve_https
from secondaryd.net.exchange import Exchange, ExchangeError
from secondaryd.wire.constants import TXT
from secondaryd.wire.message import Message, Question
from secondaryd.wire.record import Record

QUERY = Message(question=Question(b"\x01a\0", TXT)).to_wire()
DNS_MESSAGE = ("content-type", "application/dns-message")


async def answer(wire):
    """A name's first byte says how long to take, and its length how many kilobytes to give."""
    query = Message.from_wire(wire)
    if query.question is None:
        return None
    await trio.sleep(query.question.name[1] / 100)
    reply = query.reply()
    reply.answer = [Record(query.question.name, TXT, 60, bytes(1000))] * query.question.name[0]
    return reply.to_wire(), 60


@pytest.fixture
async def stream(nursery):
    near, far = trio.testing.memory_stream_pair()

    async def serve():
        async with far:
            await serve_https(far, answer, 10)

    nursery.start_soon(serve)
    return near


async def fetch(stream, method, path, body=b"", *headers):
    http = h2.connection.H2Connection()
    http.initiate_connection()
    http.send_headers(1, [(":method", method), (":scheme", "https"), (":authority", "x"), (":path", path), *headers])
    http.send_data(1, body, end_stream=True)
    await stream.send_all(http.data_to_send())
    async for chunk in stream:
        for event in http.receive_data(bytes(chunk)):
            if isinstance(event, h2.events.ResponseReceived):
                return dict(event.headers)
    raise AssertionError("no response")


async def test_many_large_replies_pass_flow_control_side_by_side(autojump_clock, stream):
    exchanges = [Exchange(Message(question=Question(bytes([60, n]) + bytes(60), TXT))) for n in range(100, 0, -1)]
    await over_https(stream, exchanges, host="::1", timeout=5)
    assert [len(exchange.reply.answer) for exchange in exchanges] == [60] * 100
    assert trio.current_time() < 5


async def test_get_takes_unpadded_base64url_and_says_how_long_to_cache(autojump_clock, stream):
    headers = await fetch(stream, "GET", "/dns-query?x=1&dns=" + base64.urlsafe_b64encode(QUERY).decode().rstrip("="))
    assert (headers[b":status"], headers[b"cache-control"]) == (b"200", b"max-age=60")
    assert headers[b"content-type"] == b"application/dns-message"


@pytest.mark.parametrize(
    ("request_", "status"),
    [
        (("GET", "/"), b"404"),
        (("PUT", "/dns-query", QUERY, DNS_MESSAGE), b"405"),
        (("POST", "/dns-query", QUERY, ("content-type", "text/plain")), b"415"),
        (("GET", "/dns-query"), b"400"),
        (("GET", "/dns-query?dns=%C3%A9"), b"400"),
        (("POST", "/dns-query", b"short", DNS_MESSAGE), b"400"),
        (("POST", "/dns-query", bytes(12), DNS_MESSAGE), b"400"),
    ],
)
async def test_bad_requests_get_their_status(autojump_clock, stream, request_, status):
    assert (await fetch(stream, *request_))[b":status"] == status


async def test_the_client_reports_an_http_error(autojump_clock, stream):
    with pytest.raises(ExchangeError, match="HTTP status 404"):
        await over_https(stream, [Exchange(Message.from_wire(QUERY))], host="x", timeout=5, path="/elsewhere")


@pytest.mark.parametrize(("greeting", "closed_at"), [(b"", 10), (b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", 0)])
async def test_silence_and_other_protocols_end_the_connection(autojump_clock, stream, greeting, closed_at):
    await stream.send_all(greeting)
    async for _ in stream:
        pass
    assert trio.current_time() == closed_at


async def test_a_client_cannot_pile_up_unfinished_requests(autojump_clock, stream):
    http = h2.connection.H2Connection()
    http.initiate_connection()
    for ident in range(1, 20, 2):
        path = f"/dns-query?dns={str(ident) * 15_000}"
        http.send_headers(ident, [(":method", "GET"), (":scheme", "https"), (":authority", "x"), (":path", path)])
    await stream.send_all(http.data_to_send())
    async for _ in stream:
        pass
    assert trio.current_time() == 0
