"""Joins the streams of a client's QUIC connection into the one stream of messages that TCP would give. No I/O."""

from secondaryd.wire.constants import HEADER_SIZE

MAX_HELD = 16 << 20


class BadStream(ValueError):
    """The server has broken a rule of RFC 9250."""


class _Reply:
    """`left` counts the bytes still to come of a message whose beginning has been passed on."""

    def __init__(self, ident: bytes) -> None:
        self.ident = ident
        self.held = bytearray()
        self.left = 0
        self.has_ended = False


class JoinedReplies:
    """Each message gets back the ID of its request, which was 0 on the wire (RFC 9250 §4.2.1).

    TSIG is not disturbed, since it signs the ID in its own record. Raises BadStream.
    """

    def __init__(self) -> None:
        self._open: dict[int, _Reply] = {}

    def __len__(self) -> int:
        return len(self._open)

    def expect(self, stream: int, ident: bytes) -> None:
        self._open[stream] = _Reply(ident)

    def add(self, stream: int, data: bytes, is_last: bool) -> None:
        if (reply := self._open.get(stream)) is None:
            raise BadStream("it sent on a stream that we did not open")
        reply.held += data
        reply.has_ended = is_last
        if len(reply.held) > MAX_HELD:
            raise BadStream("it left one message unfinished, and went on with others")

    def take(self) -> bytes:
        """Whole messages. A lone stream's are passed on as they come, so that a slow link is seen to make progress."""
        taken = bytearray()
        is_alone = len(self._open) == 1
        for stream, reply in sorted(self._open.items(), key=lambda item: not item[1].left):
            _move(reply, taken, in_parts=is_alone)
            if reply.has_ended:
                if reply.held or reply.left:
                    raise BadStream("a stream ended within a message")
                del self._open[stream]
            if reply.left:
                break
        return bytes(taken)


def _move(reply: _Reply, taken: bytearray, *, in_parts: bool) -> None:
    held = reply.held
    while held:
        if not reply.left:
            size = 2 + int.from_bytes(held[:2])
            if len(held) < 4 or (len(held) < size and not in_parts):
                return
            if size < 2 + HEADER_SIZE:
                raise BadStream("a message is shorter than a header")
            held[2:4] = reply.ident
            reply.left = size
        part = held[: reply.left]
        taken += part
        reply.left -= len(part)
        del held[: len(part)]
