"""AXFR and IXFR responses into a store; then answers, transfers and a fan-out plan from what was stored."""

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.downstream import outgoing
from secondaryd.errors import SecondarydError
from secondaryd.fanout.plan.flush import least
from secondaryd.fanout.plan.needs import needs
from secondaryd.refresh.reader import TransferReader
from secondaryd.store.draft import Draft
from secondaryd.store.header import FOREVER
from secondaryd.wire.constants import AA, ANY, AXFR, QR, A
from secondaryd.wire.message import Edns, Message, Question
from tests.fuzz.base import Base, join
from tests.fuzz.samples import BODY, MANY_TYPES, ORIGIN, ZONE, zone
from tests.resolver.engine.signer import Signer
from tests.store.stores import ROOMY, drop, load, open_store, respond

INCREMENTAL, COPIED = 1, 2
SMALL = "@ NS ns\nns A 192.0.2.1\n*.w CNAME ns\nc NS ns.c\n"
MOST_RECORDS_ASKED = 48


def _response(*records):
    return Message(flags=QR | AA, answer=list(records), edns=Edns(options=((9, bytes(4)),))).to_wire()


class Target(Base):
    async def prepare(self):
        self.store, self.responder = open_store(self.folder), Responder(Policy())
        self.cleanup.callback(self.store.database.close)
        self.base = old, ns, address, *_ = zone(SMALL)
        versions = [zone(body, 3) for body in (BODY, MANY_TYPES, SMALL)]
        versions += [Signer(ZONE, denial).sign(zone(SMALL, 3)) for denial in ("nsec", "nsec3", "opt-out")]
        for new, *rest in versions:
            self.seeds.append(join(0, _response(new, *rest[:2]), _response(*rest[2:], new)))
        middle, new, *added = zone("", 2)[0], *zone("a.b TXT x\nns A 192.0.2.9", 3)
        steps = _response(new, old, address, middle, *added, middle, ns, new, ns, new)
        self.seeds += [join(INCREMENTAL, steps), join(INCREMENTAL | COPIED, steps), join(INCREMENTAL, _response(old))]

    async def feed(self, mode, pieces):
        await drop(self.store, ORIGIN)
        await self.store.sweep()
        if mode & (INCREMENTAL | COPIED):
            await load(self.store, ORIGIN, self.base)
        try:
            change = await self._take(mode, pieces)
        except SecondarydError:
            return
        if change:
            if mode & (INCREMENTAL | COPIED):
                least(needs(change))
            self._serve()

    async def _take(self, mode, messages):
        with self.store.read() as txn:
            base = txn.header(ORIGIN)
        ours = base.soa_record if mode & INCREMENTAL else None
        with Draft(self.store, ORIGIN, base, ROOMY) as draft:
            reader = TransferReader(0, ORIGIN, base.serial if ours else None, None, None, draft.collector)
            for message in messages:
                if not reader.is_done():
                    reader.feed(message)
            if not reader.is_done() or reader.has_nothing_new():
                return None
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
