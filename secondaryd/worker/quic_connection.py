"""The state of one QUIC connection in a worker: requests on its streams in, replies out (RFC 9250). No I/O."""

from collections import deque
from collections.abc import Iterator

from qh3.quic.events import ConnectionIdIssued, ConnectionIdRetired, StreamDataReceived, StreamReset

from secondaryd.answer.codes import FOR_MAIN
from secondaryd.net.quic.session import DOQ_EXCESSIVE_LOAD, DOQ_PROTOCOL_ERROR, DOQ_REQUEST_CANCELLED, QuicSession
from secondaryd.net.trust import ChainVerdict
from secondaryd.wire.constants import HEADER_SIZE, OPTION_KEEPALIVE
from secondaryd.wire.message import Message
from secondaryd.wire.record import Malformed
from secondaryd.worker.view import StoreView

MAX_UNSENT = 1 << 16
MAX_UNANSWERED = 1 << 18  # Bytes of requests, whole or not
_KEEPALIVE = OPTION_KEEPALIVE.to_bytes(2)


class QuicRequests:
    """A stream carries one request, which is answered once the client has ended the stream.

    `ids` are the connection IDs that the client may use now. `relayed` are the streams that main is answering.
    """

    def __init__(self, session: QuicSession, peer: bytes) -> None:
        self.session = session
        self.peer = peer
        self.verdict = ChainVerdict()
        self.ids = {session.host_cid}
        self.relayed: set[int] = set()
        self.active_at = 0.0
        self._partial: dict[int, bytes] = {}
        self._whole: deque[tuple[int, bytes]] = deque()
        self._size = 0

    def read_events(self) -> bool:
        """Returns whether `ids` has changed."""
        events = self.session.events
        has_new_ids = False
        while events:
            event = events.popleft()
            if isinstance(event, StreamDataReceived):
                self._take(event.stream_id, event.data, event.end_stream)
            elif isinstance(event, StreamReset):
                self._size -= len(self._partial.pop(event.stream_id, b""))
                self.session.abandon(event.stream_id, DOQ_REQUEST_CANCELLED)
            elif isinstance(event, ConnectionIdIssued):
                self.ids.add(event.connection_id)
                has_new_ids = True
            elif isinstance(event, ConnectionIdRetired):
                self.ids.discard(event.connection_id)
                has_new_ids = True
        return has_new_ids

    def _take(self, stream: int, data: bytes, is_last: bool) -> None:
        self._size += len(data)
        data = self._partial.pop(stream, b"") + data
        if self._size > MAX_UNANSWERED:
            self.session.end(DOQ_EXCESSIVE_LOAD, "too many requests are waiting")
        elif why := _breach(stream, data, is_last):
            self.session.end(DOQ_PROTOCOL_ERROR, why)
        elif is_last:
            self._whole.append((stream, data))
        else:
            self._partial[stream] = data

    def has_work(self) -> bool:
        """Whether requests are waiting, and the client has taken enough of the replies to earlier ones."""
        return bool(self._whole) and not self.session.has_ended and self._unsent() < MAX_UNSENT

    def _unsent(self) -> int:
        """What main sends has a bound of its own, so that a transfer holds up no query."""
        size_of = self.session.get_send_buffer_size
        return size_of() - sum(map(size_of, self.relayed)) if self.relayed else size_of()

    def answer(self, view: StoreView) -> Iterator[tuple[int, bytes]]:
        """Answer requests until MAX_UNSENT bytes are waiting. Yields those that are for main, each with its stream."""
        session = self.session
        if not self._whole:
            return
        room = MAX_UNSENT - self._unsent()
        while self._whole and room > 0:
            stream, frame = self._whole.popleft()
            self._size -= len(frame)
            if not session.can_send(stream):
                continue
            self.active_at = view.now
            size = view.respond(frame[2:], self.peer, True, True, (None, self.verdict.names))
            if size == FOR_MAIN:
                yield stream, frame
            elif size:
                session.write(stream, size.to_bytes(2) + view.responder.writer.to_bytes(), is_last=True)
                room -= size
            else:
                session.end(DOQ_PROTOCOL_ERROR, "that is no request")


def _breach(stream: int, data: bytes, is_last: bool) -> str | None:
    """What RFC 9250 §4.3.3 forbids in a stream that has brought `data` so far.

    It also forbids a message ID other than 0, but Knot DNS sends those.
    """
    size = 2 + int.from_bytes(data[:2])
    if stream & 3:
        return "a request needs a bidirectional stream"
    if len(data) > size:
        return "a stream carries only one request"
    if not is_last:
        return None
    if len(data) < max(size, 2 + HEADER_SIZE):
        return "the stream ended within the request"
    if _KEEPALIVE in data and _asks_for_keepalive(data[2:]):
        return "edns-tcp-keepalive is not for QUIC"
    return None


def _asks_for_keepalive(request: bytes) -> bool:
    try:
        return Message.from_wire(request).option(OPTION_KEEPALIVE) is not None
    except Malformed:
        return False
