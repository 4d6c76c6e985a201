"""Ethernet frames from XDP, alone and through the rings. They are compared with plain Python."""

from secondaryd.wire.build import COMPILED
from tests.fuzz.base import Base, join
from tests.fuzz.samples import query
from tests.harness.frames import PretendQueue, Udp, folded_sum, read_frame

THROUGH_RINGS, MEND_IPV4_CHECKSUM = 1, 2
IPV6 = bytes.fromhex("20010db8") + bytes(12)
LONGEST_FRAME = 1514


class Target(Base):
    reads = "xdp/rings"

    async def prepare(self):
        if COMPILED:
            self.queue = PretendQueue()
            self.batch = self.queue.open()
        for datagram in Udp(query("www A")), Udp(query("www A"), IPV6, IPV6[::-1]):
            for checksum in None, 0, folded_sum(datagram.pseudo_header()):
                self.seeds += [join(mode, datagram.to_frame(checksum=checksum), b"reply") for mode in range(4)]

    def feed(self, mode, pieces):
        if not COMPILED:
            return
        frames = [_mended(piece) if mode & MEND_IPV4_CHECKSUM else piece for piece in pieces[:15]]
        if mode & THROUGH_RINGS:
            self._echo([frame[:LONGEST_FRAME] for frame in frames])
        else:
            _compare(frames[0], pieces[-1])

    def _echo(self, frames):
        """A damaged frame becomes an empty datagram."""
        expected = [datagram for datagram in map(read_frame, frames) if datagram and datagram.payload]
        self.queue.deliver(frames)
        received = []
        for index in range(self.batch.receive()):
            if packet := self.batch.packet(index):
                received.append((self.batch.source(index), self.batch.route(index)[0][1], packet))
                self.batch.reply(index, packet, len(packet))
        self.batch.flush()
        sent = self.queue.collect()
        assert received == [(one.source, one.source_port, one.payload) for one in expected]
        assert sent == [one.answered(one.payload).to_frame() for one in expected]


def _mended(frame):
    return frame[:24] + (folded_sum(frame[14:24] + frame[26:34]) ^ 0xFFFF).to_bytes(2) + frame[26:]


def _compare(frame, reply):
    from secondaryd.xdp.rings import reply_frame

    datagram = read_frame(frame)
    expected = datagram and (datagram.source, datagram.payload, datagram.answered(reply).to_frame())
    assert reply_frame(frame, reply) == expected
