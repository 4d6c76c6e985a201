"""What comes through XDP: Ethernet frames, and the queries in them as the shortcut reads them.

Both are compiled code on raw pointers, so this is worth running only with --asan. Each is compared with plain Python.
"""

from secondaryd.answer.policy import Policy
from secondaryd.answer.ratelimit import RateRule
from secondaryd.wire.build import COMPILED
from tests.answer.test_shortcut import CLIENTS, Pair
from tests.fuzz.base import Base, join
from tests.fuzz.samples import QUESTIONS, query, zone
from tests.harness.frames import Udp, folded_sum, read_frame
from tests.resolver.engine.signer import Signer
from tests.store.stores import load, open_store, wire

QUERIES = 1
MEND_IPV4_CHECKSUM = 2


class Target(Base):
    async def prepare(self):
        store = open_store(self.folder)
        self.cleanup.callback(store.database.close)
        await load(store, wire("example."), Signer("example.", "nsec").sign(zone(origin="example.")))
        await load(store, wire("plain."), zone(origin="plain."))
        if COMPILED:
            self.pair = Pair(Policy(cookie_secret=bytes(16)), RateRule(50))
            self.pair.read_from(self.cleanup.enter_context(store.read()))
        self.seeds += [join(QUERIES, query(one, origin="plain."), query(one, want_dnssec=True)) for one in QUESTIONS]
        self.seeds.append(join(QUERIES, query("www A", (10, bytes(8)), (8, bytes(4)))))
        for datagram in Udp(query("www A")), Udp(query("www A"), CLIENTS[2], CLIENTS[2][::-1]):
            for checksum in None, 0, folded_sum(datagram.pseudo_header()):
                self.seeds += [join(mode, datagram.to_frame(checksum=checksum), b"reply") for mode in (0, 2)]

    async def feed(self, mode, pieces):
        if not COMPILED:
            return
        if mode & QUERIES:
            self.pair.prepare([(packet[:1400], CLIENTS[0]) for packet in pieces[:15]])
            self.pair.compare()
        else:
            _compare_frame(_mended(pieces[0]) if mode & MEND_IPV4_CHECKSUM else pieces[0], pieces[-1])


def _mended(frame):
    return frame[:24] + (folded_sum(frame[14:24] + frame[26:34]) ^ 0xFFFF).to_bytes(2) + frame[26:]


def _compare_frame(frame, reply):
    from secondaryd.xdp.rings import reply_frame

    datagram = read_frame(frame)
    expected = datagram and (datagram.source, datagram.payload, datagram.answered(reply).to_frame())
    assert reply_frame(frame, reply) == expected
