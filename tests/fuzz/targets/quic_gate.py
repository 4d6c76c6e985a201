"""QUIC without a handshake: datagrams at the gate with their tokens, and the streams of replies that we join."""

from contextlib import suppress

from secondaryd.wire.framing import framed, split_frames
from tests.fuzz.base import Base, join
from tests.fuzz.samples import query
from tests.harness.needs import needs_quic
from tests.store.stores import CLIENT

needs_quic()

from secondaryd.net.quic.gate import Gate, Validated, destination_of  # noqa: E402
from secondaryd.net.quic.replies import BadStream, JoinedReplies  # noqa: E402

REPLIES = 1
END = 0x80  # The first byte of a piece gives its stream, and whether it is the last on it.
FIRST_ID = b"first id"


class Target(Base):
    reads = "net/quic/gate net/quic/replies"

    async def prepare(self):
        self.gate = Gate(b"secret")
        first = _initial(FIRST_ID, b"")
        retry = self.gate.examine(first.ljust(1200), CLIENT, 0)
        self.admitted = Validated(FIRST_ID, retry[7:15])
        second = _initial(self.admitted.retry_id, retry[15:-16])
        assert self.gate.examine(second.ljust(1200), CLIENT, 0) == self.admitted
        frame = framed([query("www A")])
        self.seeds = [join(0, first), join(0, second), join(0, b"\x40" + bytes(30))]
        self.seeds.append(join(REPLIES, b"\0" + frame[:9], b"\x81" + frame * 2, b"\x80" + frame[9:]))

    def feed(self, mode, pieces):
        if mode & REPLIES:
            _join_replies(filter(None, pieces))
            return
        for datagram in pieces[0], pieces[0].ljust(1200, b"\xff"):
            destination_of(datagram)
            outcome = self.gate.examine(datagram, CLIENT, 0)
            assert outcome == self.admitted or len(outcome or b"") <= len(datagram) / 2
            assert outcome == self.admitted or not isinstance(outcome, Validated)
            assert not isinstance(self.gate.examine(datagram, bytes(4), 0), Validated)


def _initial(destination, token):
    """The head of an Initial packet, from a client whose own connection ID is empty."""
    return b"\xc0\0\0\0\1" + bytes([len(destination)]) + destination + b"\0" + bytes([len(token)]) + token


def _join_replies(pieces):
    joined = JoinedReplies()
    taken = b""
    for stream in range(4):
        joined.expect(stream, bytes([1, stream]))
    with suppress(BadStream):
        for piece in pieces:
            joined.add(piece[0] & 3, piece[1:], bool(piece[0] & END))
            taken += joined.take()
    assert all(message[0] == 1 and len(message) >= 12 for message in split_frames(taken)[0])
