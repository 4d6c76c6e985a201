"""Changes to signed zones. Checking only the change must give the verdict that checking the whole zone does."""

import random
from contextlib import suppress

from secondaryd.content.errors import BrokenHistory, VerificationError
from secondaryd.content.verify import changes, signatures
from secondaryd.store.data.overlay import Overlay
from secondaryd.store.draft import Draft
from secondaryd.wire.constants import DNAME, DS, NS, NSEC, NSEC3, SOA, TXT, A
from secondaryd.wire.record import Malformed, Record
from tests.content.masterfile.files import ORIGIN
from tests.content.verify import model
from tests.fuzz.base import Base, join
from tests.fuzz.samples import zone_data
from tests.store.stores import ROOMY, load, open_store

KINDS = "nsec", "nsec3", "opt-out"
NOW = 1_800_000_000
LABELS = b"", b"\1a", b"\1b", b"\1*"
TYPES = A, TXT, NS, DS, DNAME


class Target(Base):
    """The signer has three stages: the content, its denial chain, and the signatures. It errs as the pieces say.

    The first piece toggles a record of the content with each two bytes. The second and third each give the numbers of
    records to toggle among those that the next two stages have changed. The rest are records to toggle unsigned.
    """

    reads = "content/verify/changes content/verify/neighbours content/verify/lookup store/data/overlay"
    mutations = 60

    async def prepare(self):
        self.patch(signatures, "verifies", model.verifies)
        rng = random.Random(1)
        self.zones = []
        for number, kind in enumerate(KINDS):
            content = model.apex(kind) | _content(b"\1\0\x06\2\x1a\0\x39\2\x0a\3\x0a\2")
            chained = model.chained(content | {model.soa(1)}, kind)
            store = open_store(self.folder / kind)
            self.cleanup.callback(store.database.close)
            await load(store, ORIGIN, list(signed := model.signed(chained)))
            self.zones.append((store, content, chained, signed))
            self.seeds += [join(number, rng.randbytes(4), slip, b"") for slip in (b"", b"", b"\1", b"\2")]
            link = next(record for record in model.listed(chained) if record.rtype in (NSEC, NSEC3))
            self.seeds.append(join(number, b"", b"", b"", link.to_wire(), link._replace(ttl=59).to_wire()))

    def feed(self, mode, pieces):
        store, content, chained, served = self.zones[mode % 3]
        toggled, chain_slips, signature_slips, *records = *pieces, b"", b""
        content = content ^ _content(toggled[:16]) | {model.soa(2)}
        unsigned = _slipped(chained, model.chained(content, KINDS[mode % 3], lambda name: len(name) & 2), chain_slips)
        unsigned ^= set(zone_data(records, ORIGIN))
        with suppress(Malformed):
            wanted = _slipped(served, model.signed(unsigned), signature_slips)
            self.loop.run(_compare, store, served, wanted)


def _content(codes):
    """A byte for the name, with two bits for each label, and one for the type."""
    records = set()
    for name, rtype in zip(codes[::2], codes[1::2], strict=False):
        owner = b"".join(LABELS[name >> shift & 3] for shift in (4, 2, 0))
        records.add(Record((owner or b"\1c") + ORIGIN, TYPES[rtype % len(TYPES)], 60, b"\0"))
    return records


def _slipped(old, new, numbers):
    differing = model.listed(one for one in old ^ new if one.rtype != SOA)
    return new ^ {differing[number % len(differing)] for number in numbers if differing}


def _passes(check):
    try:
        check()
    except VerificationError:
        return False
    return True


async def _compare(store, served, wanted):
    with store.read() as txn:
        base = txn.header(ORIGIN)
    edits = [(False, one) for one in model.listed(served - wanted)]
    edits += [(True, one) for one in model.listed(wanted - served)]
    with Draft(store, ORIGIN, base, ROOMY) as draft, suppress(BrokenHistory, changes.NeedsWholeZone):
        await draft.edit(edit for edit in edits if edit[1].rtype != SOA)
        await draft.seal(model.soa(2), incremental=True)
        with Overlay(store.database, ORIGIN, base, {}) as old, draft.overlay() as new:
            verdict = _passes(lambda: list(changes.verify(ORIGIN, old, new, new.replaced_names(), NOW, ())))
            assert verdict == _passes(lambda: signatures.verify(ORIGIN, new.records, NOW))
    await store.upkeep.sweep()
