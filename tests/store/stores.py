"""A store on trio's clock, and ways to put zones in it and to question them."""

from functools import lru_cache

import dns.message
import dns.name
import dns.zone
import trio

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.store.clock import Clock, ClockReading
from secondaryd.store.committer import Committer
from secondaryd.store.draft import Bounds, Draft
from secondaryd.store.header import FOREVER
from secondaryd.store.lmdb.database import Database
from secondaryd.store.store import Store
from secondaryd.store.zone_list import all_kept_of, enrol, purge, remove
from secondaryd.wire.constants import SOA
from secondaryd.wire.record import Record

ROOMY = Bounds(1 << 40, 1 << 30)
CLIENT = bytes([127, 0, 0, 1])


class VirtualClock(Clock):
    def resume(self, last):
        """trio's clock runs on through a restart."""

    def now(self):
        return trio.current_time()

    def reading(self):
        return ClockReading(self.now(), self.now(), self.now(), b"virtual")


def open_store(folder, map_size=1 << 30):
    folder.mkdir(parents=True, exist_ok=True)
    return Store(Committer(Database(folder, durable=False, map_size=map_size), VirtualClock()))


@lru_cache(maxsize=256)
def wire(name):
    return dns.name.from_text(name).to_wire()


def records_of(origin, text):
    """Zone-file text as Records, read by dnspython."""
    zone = dns.zone.from_text("$TTL 3600\n" + text, origin, relativize=False, check_origin=False)
    return [
        Record(name.to_wire(), int(rdata.rdtype), ttl, rdata.to_wire()) for name, ttl, rdata in zone.iterate_rdatas()
    ]


async def load(store, origin, records, deadline=FOREVER, bounds=ROOMY):
    """Publish a whole version, and return its Change."""
    await store.write(lambda txn: enrol(txn, [origin]))
    with store.read() as txn:
        base = txn.header(origin)
    with Draft(store, origin, base, bounds) as draft:
        for record in records:
            draft.collector.add(record.owner, record.rtype, record.ttl, record.rdata)
            await draft.make_room()
        await draft.seal(next(r for r in records if r.rtype == SOA), incremental=False)
        await draft.compare(for_caches=True)
        return (await store.write(lambda txn: draft.publish(txn, deadline)))[1]


def purge_kept(txn, origin):
    for removed in all_kept_of(txn, origin):
        purge(txn, removed)


async def drop(store, origin):
    await store.write(lambda txn: (remove(txn, [origin], store.now()), purge_kept(txn, origin)))


def respond(store, packet, *, tcp=False, responder=None, source=CLIENT, wall=1_800_000_000):
    """The response's bytes, or what the responder returned in place of a size."""
    responder = responder or Responder(Policy())
    with store.read() as txn:
        responder.read_from(txn)
        responder.set_time(store.now(), wall)
        size = responder.respond(packet, source, tcp)
    return responder.writer.to_bytes() if size > 0 else size


def ask(store, name, rtype, *, tcp=False, responder=None, **query):
    packet = dns.message.make_query(name, rtype, **query).to_wire()
    return dns.message.from_wire(respond(store, packet, tcp=tcp, responder=responder))
