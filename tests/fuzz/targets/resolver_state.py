"""What a resolver takes over: the snapshot of the cache at a restart, and the file of trust points."""

from contextlib import suppress

import msgspec

from secondaryd.resolver.cache import snapshot
from secondaryd.resolver.engine.engine import Engine
from secondaryd.resolver.rollover import statefile
from secondaryd.resolver.rollover.trustpoint import TrackedKey, TrustPoint, configure
from secondaryd.resolver.settings import Settings
from secondaryd.wire.constants import DNSKEY, DS, A
from secondaryd.wire.record import Record
from tests.fuzz.base import Base, join
from tests.fuzz.samples import ORIGIN, ZONE, signed_zone
from tests.fuzz.targets.resolver_upstream import SERVERS, Recorder
from tests.resolver.engine.signer import WALL, Signer
from tests.store.stores import load, open_store, wire

TRUST_POINTS = 1
NAMES = [wire(f"{label}.{ZONE}") for label in ("www", "alias", "none", "a.wild")]


class Target(Base):
    reads = "resolver/cache/snapshot resolver/cache/spans resolver/rollover/statefile"

    async def prepare(self):
        self.anchor = Signer(ZONE).ds
        self.settings = Settings(trust_anchors=(self.anchor,), stubs={ORIGIN: SERVERS})
        store = open_store(self.folder)
        self.cleanup.callback(store.database.close)
        await load(store, ORIGIN, signed_zone(ZONE, "nsec"))
        for name in NAMES:
            engine = Engine(self.settings, Recorder(store), wall=lambda: WALL)
            await engine.resolve(name, A)
            engine.cache.expire(wire(f"gone.{ZONE}"), A)
            self.seeds.append(join(0, *snapshot.save(engine.cache, self.settings)))
        key = b"\1\1\3\x0f" + bytes(32)
        keys = TrackedKey(key, "valid"), TrackedKey(key + b"\1", "revoked"), TrackedKey(key, "pending", 9, (key,))
        point = TrustPoint(ORIGIN, ((DS, self.anchor.rdata), (DNSKEY, key)), keys)
        self.seeds.append(join(TRUST_POINTS, msgspec.json.encode([point])))

    def feed(self, mode, pieces):
        if mode & TRUST_POINTS:
            (self.folder / "points").write_bytes(pieces[0])
            for point in statefile.load(self.folder / "points"):
                if point.zone == ORIGIN:  # Any other is dropped.
                    configure(point, ORIGIN, [self.anchor, Record(ORIGIN, DNSKEY, 0, b"\1\1\3\x0fkey")]).anchors()
            return
        engine = Engine(self.settings, wall=lambda: WALL)
        with suppress(ValueError, msgspec.DecodeError):
            list(snapshot.restore(engine.cache, self.settings, pieces))
        list(snapshot.save(engine.cache, self.settings))
