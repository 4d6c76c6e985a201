"""An Originator on a real store in virtual time, with caches and other servers that a test controls."""

from functools import partial

import trio
import trio.testing

from secondaryd.config.load import load
from secondaryd.daemon.plan import OutboxFiller
from secondaryd.fanout.drivers.base import Driver, FlushFailure, Receipt
from secondaryd.fanout.originator import Originator
from secondaryd.fanout.outbox.stored import Outbox
from secondaryd.peers.peer import Peers
from secondaryd.peers.serials import SerialReply
from secondaryd.store import zone_list
from secondaryd.wire.record import Soa
from secondaryd.wire.text import name_to_text
from secondaryd.zones.events import Published, Removed
from tests.fanout.zones import ORIGIN, ZONE, text_of
from tests.store import stores
from tests.store.stores import purge_kept


def config_from(folder, text):
    (folder / "config.toml").write_text(text)
    return load(folder / "config.toml")


def _create_outboxes(caches, change, txn):
    for cache in caches:
        Outbox(txn, cache, change.origin).create(change.new_soa)


class FakeCache(Driver):
    """Confirms after `delay` and a `walk_time` for each flush, unless it has a `fault`, for all or `faulty_zone`."""

    def __init__(self):
        self.fault = self.faulty_zone = None
        self.delay, self.walk_time, self.narrow = 0.001, 0.0, False
        self.checks, self.batches, self.lacks_peer = 0, [], False
        self.attempts, self.taken, self.serials, self.told_at = [], [], [], {}

    def describe(self, batch):
        return [flush.to_text() for flush in batch.flushes]

    async def check(self, batch):
        self.checks += 1
        return (self.fault and not self.faulty_zone and FlushFailure(self.fault, self.fault.name.lower())) or None

    async def send(self, batch):
        self.attempts.append(trio.current_time())
        self.batches.append(batch)
        names = [flush.name for flush in batch.flushes]
        fault = self.fault if self.faulty_zone in (None, batch.origin, *names) else None
        await trio.sleep(self.delay + self.walk_time * len(names) * (not fault))
        if fault:
            return Receipt(failure=FlushFailure(fault, fault.name.lower()))
        self.taken += batch.flushes
        self.serials.append(batch.soa and Soa.from_rdata(batch.soa.rdata).serial)
        self.told_at.update((flush.name, self.serials[-1]) for flush in batch.flushes)
        narrowed = [flush for flush in batch.flushes if flush.scope and self.narrow]
        return Receipt(batch.flushes, None, narrowed, "narrow", batch.flushes if self.lacks_peer else ())

    def take(self):
        """What it has been told since the last call, routine SOA flushes aside."""
        taken, self.taken = [flush for flush in self.taken if not flush.incidental], []
        return taken

    def take_names(self):
        return sorted(name_to_text(flush.name).removesuffix(f".{ZONE}") for flush in self.take())


class Rig:
    """Has the caches `a` and `b`. `others` are the serials of the servers `x` and `y`."""

    def __init__(self, folder, nursery, monkeypatch):
        self.folder, self.nursery, self.store = folder, nursery, stores.open_store(folder)
        self.a, self.b = FakeCache(), FakeCache()
        self.others, self.polls = {"x": 1, "y": 1}, 0
        self.serials, self.originator = {}, None
        by_port = {1: self.a, 2: self.b}
        monkeypatch.setattr("secondaryd.fanout.originator.driver_for", lambda cache, *_: by_port[cache.address.port])
        monkeypatch.setattr(
            "secondaryd.fanout.send.watch.WatchedServer.ask", lambda server, _, edns: self._poll(server.name)
        )

    async def _poll(self, server):
        self.polls += 1
        await trio.sleep(0.001)
        return [] if self.others[server] is None else [SerialReply(self.others[server], 0.0, None)]

    def configure(self, caches="ab", zone="", cache="", zones=(ZONE,), b=""):
        text = "".join(f'[remotes.{name}]\naddress = "127.0.0.1:{port}"\n' for port, name in enumerate("xy", 3))
        for name in caches:
            text += f'[caches.{name}]\nprotocol = "expire"\naddress = "127.0.0.1:{" ab".index(name)}"\n{cache}\n'
            text += f"{b}\n" * (name == "b")
        for name in zones:
            text += f'[zones."{name}"]\nprimaries = ["x"]\ncaches = {list(caches)}\n{zone}\n'
        self.config = config_from(self.folder, text)
        if self.originator:
            self.originator.reconfigure(self.config)
            for origin, settings in self.config.zones.items():
                self.originator.adopt(origin, settings)

    async def start(self, body="", **settings):
        """As the daemon does. Unless `body` is None, new zones get a version as if from an earlier run."""
        self.originator = None
        self.configure(**settings)
        self.originator = Originator(self.store, Peers(), self.config)
        for origin, zone in self.config.zones.items():
            if origin not in self.serials and body is not None:
                self.serials[origin] = 1
                change = await stores.load(self.store, origin, stores.records_of(name_to_text(origin), text_of(body)))
                await self.store.write(partial(_create_outboxes, () if zone.catalog else zone.caches, change))
            self.originator.adopt(origin, zone)
        self._life = await self.nursery.start(self._live)

    async def _live(self, task_status):
        with trio.CancelScope() as life:
            task_status.started(life)
            await self.originator.run()

    async def crash(self):
        self._life.cancel()
        await trio.testing.wait_all_tasks_blocked()

    async def publish(self, body, origin=ORIGIN, **soa):
        serial = self.serials[origin] = self.serials.get(origin, 0) + 1
        records = stores.records_of(name_to_text(origin), text_of(body, serial, **soa))
        change, zone = await stores.load(self.store, origin, records), self.config.zones[origin]
        await self.store.write(lambda txn: self.queue(txn, Published(origin, zone, change)))
        self.originator.committed(zone, change)

    async def remove(self, origin=ORIGIN):
        def job(txn):
            zone_list.remove(txn, [origin], self.store.now())
            self.queue(txn, Removed(origin, self.config.zones[origin]))
            purge_kept(txn, origin)

        await self.store.write(job)
        self.originator.forget(origin)

    def queue(self, txn, event):
        OutboxFiller(self.config.caches, self.store.now).in_commit(txn, event)

    def status(self, cache="a", origin=ORIGIN):
        return next(status for status in self.originator.zone_status(origin) if status.name == cache)

    def rows(self, table="outbox"):
        with self.store.read() as txn:
            return list(txn.table(table).items())
