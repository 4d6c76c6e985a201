"""Servers in one process, on a network that exists only in virtual time. No socket is opened."""

import math
import random
import traceback
from contextlib import asynccontextmanager, closing, nullcontext, suppress
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from secondaryd import log
from secondaryd.catalog import producing
from secondaryd.config.load import load
from secondaryd.daemon.daemon import Daemon
from secondaryd.daemon.plan import plan_start
from secondaryd.net.client import Client
from secondaryd.net.exchange import ExchangeError, NotListening, Silence
from secondaryd.net.stream import HANGUPS, Framed
from secondaryd.peers.network import Network
from secondaryd.peers.peer import Peers
from secondaryd.runtime import schedule
from secondaryd.store import upkeep
from secondaryd.store.committer import Committer
from secondaryd.store.store import Store
from secondaryd.wire.message import Edns, Message, Question
from secondaryd.wire.record import Record
from secondaryd.zones.report import zone_status
from tests.store.stores import open_store, wire

ZONE = "example."
EPOCH = 1_800_000_000


class World:
    """`hosts` maps an address to anything with `replies(wire, client)`. `cut` holds the pairs that cannot talk."""

    def __init__(self, folder, nursery, seed):
        self.folder, self.nursery, self.rng = folder, nursery, random.Random(seed)
        self.hosts, self.cut, self.delay = {}, set(), lambda: 0.01
        self.databases = set()
        self.loses = lambda: False  # Asked for each datagram
        self.names, self.looked_up = {}, []  # What the system's resolver knows, and what it has been asked.

    async def travel(self, one, other):
        await trio.sleep(self.delay())
        if frozenset((one, other)) in self.cut:
            await trio.sleep_forever()

    def reach(self, ip):
        if ip not in self.hosts:
            raise NotListening("connection refused")
        return self.hosts[ip]

    async def node(self, ip, config):
        return await Node(self, ip, config).start()


@asynccontextmanager
async def open_world(folder, seed=0):
    """Fails if any part reported a bug of its own."""
    bugs = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(log, "bug", lambda task, **_: bugs.append(traceback.format_exc()))
        patch.setattr(upkeep, "HEARTBEAT", 1e6)  # Both only look at the real clock, a minute at a time.
        patch.setattr(schedule, "LONGEST_SLEEP", 1e6)
        patch.setattr(producing, "time", SimpleNamespace(time=lambda: EPOCH + trio.current_time()))  # For its serials
        try:
            async with trio.open_nursery() as nursery:
                world = World(folder, nursery, seed)
                yield world
                nursery.cancel_scope.cancel()
        finally:
            for database in world.databases:
                database.close()
            assert not bugs, bugs[0]  # It explains any other failure.


class VirtualUdp:
    """A script may yield a number: seconds to pause."""

    def __init__(self, world, here, there):
        self.world, self.here, self.there = world, here, there
        self.inbox, self.received = trio.open_memory_channel(math.inf)

    def send(self, message):
        self.world.nursery.start_soon(self._carry, message)

    async def _carry(self, message):
        with trio.move_on_after(100):
            await self.world.travel(self.here, self.there)
            if self.world.loses():
                return
            try:
                replies = list(self.world.reach(self.there).replies(message, Client(self.here)))
            except ExchangeError as error:
                replies = [error]
            await self.world.travel(self.here, self.there)
            for reply in replies:
                await trio.sleep(reply) if isinstance(reply, int | float) else self.inbox.send_nowait(reply)

    async def receive(self):
        if isinstance(reply := await self.received.receive(), Exception):
            raise reply
        return [reply]

    def close(self):
        pass


class Wires(Network):
    def __init__(self, world, ip):
        super().__init__()
        self.world, self.ip = world, ip

    async def look_up(self, name):
        self.world.looked_up.append(name)
        if name not in self.world.names:
            await trio.sleep(10)
            raise ExchangeError("no such name")
        return self.world.names[name]

    def open_datagrams(self, address, source):
        return VirtualUdp(self.world, self.ip, address.host)

    async def connect(self, address, source, timeout):
        there = address.host
        with trio.move_on_after(timeout):
            await self.world.travel(self.ip, there)
            near, far = trio.testing.memory_stream_pair()
            self.world.nursery.start_soon(self._serve, far, there, self.world.reach(there))
            return near
        raise Silence("no reply")

    async def _serve(self, stream, there, host):
        framed = Framed(stream, 10)
        async with stream:
            with suppress(*HANGUPS), trio.move_on_after(100_000):
                while (request := await framed.receive()) is not None:
                    await self.world.travel(self.ip, there)
                    if self.world.hosts.get(there) is not host:
                        return
                    with closing(host.replies(request, Client(self.ip, "tcp"))) as replies:
                        await self._relay(replies, framed, there, host)

    async def _relay(self, replies, framed, there, host):
        """A script may yield a number: seconds to pause."""
        for reply in replies:
            if isinstance(reply, bytes):
                await self.world.travel(self.ip, there)
                await framed.send(reply)
            else:
                await trio.sleep(reply)
            if self.world.hosts.get(there) is not host:
                raise ConnectionResetError


class Node:
    """A real Daemon, with this as its surroundings. `text` is its configuration file."""

    def __init__(self, world, ip, config):
        self.world, self.ip, self.text = world, ip, config
        self.folder = world.folder / ip
        self.folder.mkdir(parents=True, exist_ok=True)
        self.store = None

    async def start(self):
        self.store = self.store or open_store(self.folder, map_size=1 << 26)
        self.world.databases.add(self.store.database)
        await self.world.nursery.start(self._live)
        return self

    async def _live(self, task_status):
        self._scope, self._ended = trio.CancelScope(), trio.Event()
        self.store.database.leases = None
        self.store = Store(Committer(self.store.database, self.store.committer.clock))
        plan = plan_start(await self.read_config(), self.store.committer)
        chance = random.Random(self.world.rng.random()).random
        self.daemon = Daemon(self.store, Peers(Wires(self.world, self.ip)), plan.config, self, chance)
        self.zones, self.added, self.requests = self.daemon.zones, self.daemon.added, self.daemon.requests
        self.versions = self.daemon.versions
        await self.daemon.start(plan)
        self.world.hosts[self.ip] = self.requests
        with self._scope:
            task_status.started()
            await self.daemon.run()
        self._ended.set()

    async def read_config(self):
        (self.folder / "config.toml").write_text(self.text)
        return load(self.folder / "config.toml")

    def switching_to(self, plan):
        return nullcontext()

    def reconfigure(self, config):
        """It has no listeners or workers."""

    async def reload(self, text=None):
        self.text = self.text if text is None else text
        _, readings = await self.daemon.reload()
        return readings

    async def stop(self):
        """As when it hands over in a restart."""
        await self.zones.store_deadlines()
        del self.world.hosts[self.ip]
        self.daemon.stop("the daemon has stopped")
        await self._ended.wait()

    async def refresh(self, zone=ZONE, whole=False):
        """The command's error, if it has one."""
        command = self.zones.get(wire(zone)).source.request(whole=whole)
        await command.wait()
        return command.error

    async def kill(self):
        """All that it held in memory is gone."""
        del self.world.hosts[self.ip]
        self._scope.cancel()
        await self._ended.wait()

    def tell(self, message, source="192.0.2.200", stream=False):
        return [
            Message.from_wire(reply)
            for reply in self.requests.replies(message.to_wire(), Client(source, "tcp" if stream else "udp"))
        ]

    def ask(self, name=ZONE, rtype=6):
        return self.tell(Message(question=Question(wire(name), rtype), edns=Edns(options=((9, b""),))))[0]

    def serial(self, zone=ZONE):
        answer = self.ask(zone).answer
        return int.from_bytes(answer[0].rdata[-20:-16]) if answer else None

    def timer(self, zone=ZONE):
        option = self.ask(zone).option(9)
        return option and int.from_bytes(option)

    def notify(self, source, zone=ZONE, serial=None):
        hint = [] if serial is None else [Record(wire(zone), 6, 0, b"\0\0" + serial.to_bytes(4) + bytes(16))]
        return self.tell(Message(opcode=4, question=Question(wire(zone), 6), answer=hint), source)[0].rcode

    def status(self, zone=ZONE):
        return zone_status(self.zones.get(wire(zone)), self.store.now())
