"""The client's end of DNS over QUIC, as a stream of framed messages. So its users treat it like TCP or TLS."""

import ipaddress
import math
from collections import deque
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import trio
from qh3.quic.events import StreamDataReceived, StreamReset

from secondaryd.net.address import unscoped
from secondaryd.net.exchange import DatagramSocket, ExchangeError
from secondaryd.net.quic.replies import BadStream, JoinedReplies
from secondaryd.net.quic.session import (
    DOQ_NO_ERROR,
    DOQ_PROTOCOL_ERROR,
    QuicSession,
    configuration,
    name_of_error,
)
from secondaryd.net.tls_context import read_authorities
from secondaryd.wire.framing import split_frames

_IDLE = 3600.0  # Our callers have their own time-outs.
_KEEP_ALIVE = 1.0  # While a reply is owed. Knot DNS drops a connection after 4 s of silence.
_LEAST_PATIENCE = 0.02
_SERVER = "192.0.2.1", 853  # qh3 wants an address, but nothing is sent to this one: the socket is connected.


class QuicContext:
    """Whom a client trusts, and what it shows. Raises SecondarydError."""

    def __init__(self, ca: Path | None, cert: Path | None, key: Path | None) -> None:
        self._authorities = read_authorities(ca)
        self._settings = configuration(cert, key, _IDLE, is_client=True)

    async def connect(self, sock: DatagramSocket, name: str, timeout: float) -> "QuicStream":
        """The handshake with the server `name`, which may be an address. Raises ExchangeError, with `sock` closed."""
        name = unscoped(name).rstrip(".")
        session = QuicSession(replace(self._settings, server_name=None if _is_address(name) else name))
        stream = QuicStream(session, sock)
        try:
            with trio.move_on_after(timeout):
                await stream.shake_hands()
            if why := self._objection(session, name, timeout):
                raise ExchangeError(why)
        except BaseException:
            stream.close()
            raise
        return stream

    def _objection(self, session: QuicSession, name: str, timeout: float) -> str | None:
        if session.has_ended:
            return f"QUIC: {session.why_ended()}"
        if not session.is_established:
            return f"no QUIC handshake in {timeout:g}s"
        if not session.agreed_on_doq():
            return 'QUIC: it did not agree to the ALPN token "doq"'
        distrust = self._authorities.judge_server(session.peer_chain(), name).distrust
        return distrust and f"QUIC: {distrust}"


class QuicStream(trio.abc.Stream):
    """Each message that is sent gets a QUIC stream of its own. It is for one task at a time. Errors are OSErrors.

    The connection moves only during a call, so a caller that is slow to read slows the server down. Reading gives the
    end of the stream once the server has finished with every request.
    """

    def __init__(self, session: QuicSession, sock: DatagramSocket) -> None:
        self._session = session
        self._sock = sock
        self._replies = JoinedReplies()
        self._unsent: deque[bytes] = deque()  # They wait for the server to allow more streams.
        self._partial = b""
        self._received = b""
        self._ping_at = math.inf
        self._patience = _KEEP_ALIVE
        self._is_closed = False

    async def shake_hands(self) -> None:
        """Our last flight, with our certificate, leaves only with the first request. Raises ExchangeError."""
        session = self._session
        session.connect(_SERVER, trio.current_time())
        while not (session.is_established or session.has_ended):
            self._transmit()
            await self._wait()

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await trio.lowlevel.checkpoint()
        messages, self._partial = split_frames(self._partial + data)
        self._unsent += messages
        self._expect_more()
        try:
            self._transmit()
        except ExchangeError as error:
            raise ConnectionError(str(error)) from None

    async def wait_send_all_might_not_block(self) -> None:
        await trio.lowlevel.checkpoint()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        await trio.lowlevel.checkpoint_if_cancelled()
        session = self._session
        try:
            while not self._received and (self._replies or self._unsent):
                if session.has_ended:
                    raise ConnectionError(f"QUIC: {session.why_ended()}")
                await self._wait()
                self._read_events()
                self._transmit()
        except BadStream as error:
            session.end(DOQ_PROTOCOL_ERROR)
            raise ConnectionError(f"QUIC: {error}") from None
        except ExchangeError as error:
            raise ConnectionError(str(error)) from None
        chunk = self._received[:max_bytes]
        self._received = self._received[len(chunk) :]
        return chunk

    async def _wait(self) -> None:
        """Take in datagrams, or see to a timer."""
        session = self._session
        timer = session.get_timer()
        with trio.move_on_at(min(self._ping_at, math.inf if timer is None else timer)):
            for datagram in await self._sock.receive():
                session.receive(datagram, _SERVER, trio.current_time())
        now = trio.current_time()
        if (timer := session.get_timer()) is not None and timer <= now:
            session.wake(now)
        if now >= self._ping_at and not session.has_ended:
            session.ping()
            self._patience = min(2 * self._patience, _KEEP_ALIVE)
            self._ping_at = now + self._patience

    def _expect_more(self) -> None:
        """Knot DNS sends lost data again only when it hears from us. So we ping as soon as more is overdue."""
        self._patience = min(_LEAST_PATIENCE + 2 * self._session.round_trip(), _KEEP_ALIVE)
        self._ping_at = trio.current_time() + self._patience

    def _read_events(self) -> None:
        events = self._session.events
        while events:
            event = events.popleft()
            if isinstance(event, StreamDataReceived):
                self._replies.add(event.stream_id, event.data, event.end_stream)
                self._expect_more()
            elif isinstance(event, StreamReset):
                raise ConnectionError(f"QUIC: it gave up a request with {name_of_error(event.error_code)}")
        self._received += self._replies.take()

    def _transmit(self) -> None:
        session = self._session
        while self._unsent and not session.has_ended and session.can_open_stream():
            message = self._unsent.popleft()
            stream = session.get_next_available_stream_id()
            self._replies.expect(stream, message[:2])
            session.write(stream, len(message).to_bytes(2) + b"\0\0" + message[2:], is_last=True)
        for datagram, _ in session.transmit(trio.current_time()):
            self._sock.send(datagram)

    def close(self) -> None:
        if not self._is_closed:
            self._is_closed = True
            self._session.end(DOQ_NO_ERROR)
            with suppress(ExchangeError):
                self._transmit()
            self._sock.close()

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
