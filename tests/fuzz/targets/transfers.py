"""AXFR and IXFR responses, with TSIG or without, into a store; then answers, transfers and a fan-out plan from it."""

from contextlib import suppress

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.downstream import outgoing
from secondaryd.errors import SecondarydError
from secondaryd.fanout.plan.flush import least
from secondaryd.fanout.plan.needs import needs
from secondaryd.refresh.reader import TransferReader
from secondaryd.store.data.collector import Collector
from secondaryd.store.draft import Draft
from secondaryd.store.header import FOREVER
from secondaryd.wire.constants import ANY, AXFR, OPTION_FLEET, QR, A
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.tsig import Tsig
from tests.fuzz.base import Base, join
from tests.fuzz.samples import BODY, KEY, MANY_TYPES, ORIGIN, ZONE, can_be_signed, response, signed_zone, zone
from tests.store.stores import ROOMY, drop, load, open_store, respond

INCREMENTAL, COPIED, KEYED, SIGNED = 1, 2, 4, 8
SMALL = "@ NS ns\nns A 192.0.2.1\n*.w CNAME ns\nc NS ns.c\n"
MOST_RECORDS_ASKED = 48
REQUEST = Message(question=Question(ORIGIN, AXFR)).to_wire()


def _tsig():
    """After the request. Its clock stands still, so a signature in an input stays good."""
    tsig = Tsig(KEY, lambda: 1_800_000_000)
    tsig.sign(REQUEST)
    return tsig


def _signed(messages):
    tsig = _tsig()
    return [tsig.sign(message) if can_be_signed(message) else message for message in messages]


def _read(mode, messages, collector):
    """The reader, if it has got a new version."""
    ours = 1 if mode & INCREMENTAL else None
    reader = TransferReader(0, ORIGIN, ours, None, _tsig() if mode & KEYED else None, collector)
    for message in messages:
        if not reader.is_done():
            reader.feed(message)
    return reader if reader.is_done() and not reader.has_nothing_new() else None


class Target(Base):
    """With KEYED the reader wants signatures, and with SIGNED each message gets a good one."""

    reads = """refresh/reader store/data/collector store/data/patch store/data/compare store/data/diff store/draft
    downstream/packer downstream/plain_nodes fanout/plan/needs"""

    async def prepare(self):
        self.store = open_store(self.folder)
        self.responder = Responder(Policy())
        self.cleanup.callback(self.store.database.close)
        self.base = old, ns, address, *_ = zone(SMALL)
        versions = [zone(body, 3) for body in (BODY, MANY_TYPES, SMALL)]
        versions += [signed_zone(ZONE, denial, SMALL, 3) for denial in ("nsec", "nsec3", "opt-out")]
        for new, *rest in versions:
            self.seeds.append(join(0, response(new, *rest[:2], rtype=AXFR), response(*rest[2:], new)))
        middle, new, *added = zone("", 2)[0], *zone("a.b TXT x\nns A 192.0.2.9", 3)
        steps = response(new, old, address, middle, *added, middle, ns, new, ns, new)
        self.seeds += [join(INCREMENTAL | mode, steps) for mode in (0, COPIED, KEYED | SIGNED)]
        self.seeds += [join(INCREMENTAL, response(old)), join(COPIED, response(new, *added, new))]
        self.genuine = [response(new), response(ns), response(new, options=((OPTION_FLEET, b""),))]
        self.seeds += [join(KEYED, *_signed(self.genuine)), join(KEYED | SIGNED, *self.genuine)]
        self.seeds.append(self.seeds[-2].replace(b"\2ns", b"\2xx"))

    def feed(self, mode, pieces):
        """Most inputs are no whole transfer, and only those that are need the store."""
        messages = _signed(pieces) if mode & SIGNED else pieces
        try:
            if not _read(mode, messages, Collector(1, ORIGIN)):
                return
        except SecondarydError:
            return
        if mode & KEYED and not mode & SIGNED:
            assert all(messages[at][12:].startswith(real[12:]) for at, real in enumerate(self.genuine)), "a forgery"
        if change := self.loop.run(self._store, mode, messages):
            if mode & (INCREMENTAL | COPIED):
                least(needs(change))
            self._serve()

    async def _store(self, mode, messages):
        await drop(self.store, ORIGIN)
        await self.store.upkeep.sweep()
        if mode & (INCREMENTAL | COPIED):
            await load(self.store, ORIGIN, self.base)
        with suppress(SecondarydError):
            return await self._take(mode, messages)

    async def _take(self, mode, messages):
        with self.store.read() as txn:
            base = txn.header(ORIGIN)
        with Draft(self.store, ORIGIN, base, ROOMY) as draft:
            reader = _read(mode, messages, draft.collector)
            await draft.edit(reader.edits)
            if mode & COPIED:
                await draft._spill_patch()  # As happens by itself to a change of many megabytes.
            await draft.seal(reader.soa, incremental=reader.incremental)
            with draft.overlay() as overlay:
                expected = list(overlay.records())
            await draft.compare(for_caches=True)
            _, change = await self.store.write(lambda txn: draft.publish(txn, FOREVER))
        with self.store.snapshot(ORIGIN) as snapshot:
            assert list(snapshot.records()) == expected
        return change

    def _serve(self):
        with self.store.snapshot(ORIGIN) as snapshot:
            records, head = list(snapshot.records()), Message(flags=QR, question=Question(ORIGIN, AXFR))
            sent = [r for wire in outgoing.messages(snapshot, [], head, 0) for r in Message.from_wire(wire).answer]
            assert len(records) == snapshot.header.records
            assert sorted(sent[:-1]) == sorted(records)
            if steps := outgoing.steps_for(snapshot, 1):
                for wire in outgoing.messages(snapshot, steps, head, 0):
                    Message.from_wire(wire)
        for name, rtype in {record.owner: record.rtype for record in records[:MOST_RECORDS_ASKED]}.items():
            for asked in Question(name, rtype), Question(name, ANY), Question(b"\1x" + name, A):
                if len(asked.name) < 256:
                    packet = Message(question=asked, edns=Edns(dnssec_ok=True)).to_wire()
                    Message.from_wire(respond(self.store, packet, responder=self.responder))
