"""A primary's own bytes into a daemon: its datagram and its stream, with TSIG or without, for a zone or a catalog."""

from secondaryd.store.checking import damaged_zones
from secondaryd.wire.constants import AXFR, IXFR, OPTION_FLEET, SOA
from secondaryd.wire.fleet import FleetOption
from secondaryd.wire.framing import framed
from secondaryd.wire.message import Message
from secondaryd.wire.tsig import Tsig
from tests.fuzz.base import Answering, Base, join
from tests.fuzz.daemons import KEYS, PRIMARY, start_node
from tests.fuzz.samples import CATALOG, KEY, ORIGIN, can_be_signed, response, zone
from tests.simulation.world import Wires

PLAIN, SIGNED, FORGED, AS_CATALOG = range(4)
WHOLE, UNFRAMED = 4, 8
SETTINGS = {
    PLAIN: f'primaries = ["{PRIMARY}"]',
    SIGNED: 'primaries = ["keyed"]',
    AS_CATALOG: f'primaries = ["{PRIMARY}"], catalog = true, groups = {{ "g h" = "t" }}',
}
HEAD = f'{KEYS}remotes.keyed = {{ address = "{PRIMARY}", key = "key" }}\ntemplates.t.allow_transfer = ["any"]\n'


class Target(Base):
    """The first piece is the reply over UDP. The others come on each connection, as messages or as its very bytes."""

    reads = "peers/connection peers/datagrams peers/serials refresh/query refresh/transfer refresh/reader wire/framing"
    mutations = 40

    async def prepare(self):
        self.patch(Wires, "connect", self._connect)
        old, *records = zone(CATALOG)
        self.original = [response(old, rtype=SOA), response(old, *records, old, rtype=AXFR)]
        self.nodes = {}
        self.mode = PLAIN
        self.pieces = []
        for kind, settings in SETTINGS.items():
            node = await start_node(self, f"192.0.2.10{kind}", f"{HEAD}zones.example = {{ {settings} }}")
            node.world.hosts[PRIMARY] = self
            self.nodes[kind] = node
            await self._put_back(kind)
        new, *added = zone("c.zones PTR three.", 2)
        serial = response(new, rtype=SOA, options=((OPTION_FLEET, FleetOption(5).to_wire()),))
        steps = [response(new, old, records[-1], rtype=IXFR), response(new, *added, new)]
        whole = [response(new, *records, rtype=AXFR), response(*added, new)]
        for kind in PLAIN, SIGNED, FORGED, AS_CATALOG:
            self.seeds += [join(kind, serial, *steps), join(kind | WHOLE, serial, *whole)]
        frames = framed(steps)
        self.seeds += [join(UNFRAMED, serial, frames[:50], frames[50:]), join(PLAIN, b"", serial)]
        self.seeds += [join(FORGED, *map(Tsig(KEY).sign, [serial, *steps]))]

    def replies(self, request, _client):
        return self._replies_to(request, self.pieces[:1])

    async def _connect(self, *_):
        return Answering(self._chunks_for)

    def _chunks_for(self, request):
        if self.mode & UNFRAMED:
            return [chunk[:2] + request[:2] + chunk[4:] for chunk in self.pieces[1:2]] + self.pieces[2:]
        return [framed([message]) for message in self._replies_to(request, self.pieces[1:])]

    def _replies_to(self, request, pieces):
        """Each gets the request's ID. The members of a catalog get none."""
        asked = Message.from_wire(request)
        if asked.question.name != ORIGIN:
            return []
        replies = [request[:2] + piece[2:] for piece in pieces if piece]
        if self.mode & 3 != SIGNED or not asked.signature:
            return replies
        tsig = Tsig.accept(request, asked.signature, {KEY.name: KEY})
        return [tsig.sign(reply) if can_be_signed(reply) else reply for reply in replies]

    def feed(self, mode, pieces):
        self.loop.run(self._follow, mode, pieces)

    async def _follow(self, mode, pieces):
        kind = SIGNED if mode & 3 == FORGED else mode & 3
        node = self.nodes[kind]
        before = _version(node)
        await self._refresh(node, mode, pieces)
        if _version(node) != before:
            damage = list(damaged_zones(node.store.database))
            await self._put_back(kind)
            assert mode & 3 != FORGED and not damage

    async def _put_back(self, kind):
        fault = await self._refresh(self.nodes[kind], kind | WHOLE, self.original)
        assert fault is None, str(fault)

    async def _refresh(self, node, mode, pieces):
        self.mode = mode
        self.pieces = pieces
        error = await node.refresh(whole=bool(mode & WHOLE))
        self.pieces = []
        return error


def _version(node):
    with node.store.read() as txn:
        return txn.header(ORIGIN).version
