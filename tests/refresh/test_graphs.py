"""Random transfer graphs, with loops, delays, partitions and restarts, in virtual time."""

import json
import math
import os

import pytest
import trio

from tests.simulation.world import ZONE, open_world
from tests.store.stores import wire

GRAPHS = int(os.environ.get("SECONDARYD_TEST_GRAPHS", "240"))
PER_TEST = 20
PRIMARY = "192.0.2.1"


class Witness:
    """Stands in front of the primary and notes when it last spoke."""

    def __init__(self, requests):
        self.requests, self.last_word = requests, -math.inf

    def replies(self, packet, client):
        self.last_word = trio.current_time()
        return self.requests.replies(packet, client)


class Graph:
    """Each node has a parent, and perhaps further upstreams. It is steady if it and all its parents are left alone."""

    def __init__(self, world):
        self.world, rng = world, world.rng
        self.expire = rng.choice((40, 100, 600))
        self.refresh = rng.choice((self.expire // 10, self.expire // 2, self.expire * 2))
        self.ips = [PRIMARY, *[f"192.0.2.{n}" for n in range(2, rng.randint(4, 8))]]
        self.parent = {ip: self.ips[rng.choice((n, rng.randint(0, n)))] for n, ip in enumerate(self.ips[1:])}
        self.upstreams, self.steady, self.nodes, self.serial = {}, {PRIMARY}, {}, 2**32 - 3
        for ip, parent in self.parent.items():
            others = [other for other in self.ips if other not in (ip, parent) and rng.random() < 0.3]
            self.upstreams[ip] = rng.sample([parent, *others], len(others) + 1)
            if parent in self.steady and rng.random() < 0.7:
                self.steady.add(ip)
        slowest = rng.choice((0.001, 0.05, 0.3))
        world.delay = lambda: rng.uniform(0, slowest)

    def config(self, ip):
        notify = [other for other, above in self.upstreams.items() if ip in above and self.world.rng.random() < 0.5]
        source = 'file = "../zone"' if ip == PRIMARY else f"primaries = {json.dumps(self.upstreams[ip])}"
        return f'[zones."{ZONE}"]\n{source}\nnotify = {json.dumps(notify)}\nallow_transfer = ["192.0.2.0/24"]\n'

    def write_zone(self):
        self.serial = (self.serial + 1) % 2**32
        timers = f"{self.serial} {self.refresh} {self.expire // 8} {self.expire} 60"
        (self.world.folder / "zone").write_text(f"@ 60 SOA ns admin {timers}\n@ 60 NS ns\nv 60 TXT {self.serial}\n")

    async def start(self):
        self.world.folder.mkdir()
        self.write_zone()
        for ip in self.ips:
            self.nodes[ip] = await self.world.node(ip, self.config(ip))
            if ip == PRIMARY:
                self.witness = self.world.hosts[ip] = Witness(self.nodes[ip].requests)
                await trio.sleep(1)

    async def disturb(self):
        rng, world = self.world.rng, self.world
        one, other = rng.sample(self.ips, 2)
        event = rng.choice(("change", "cut", "cut", "heal", "restart"))
        if event == "change" and PRIMARY in world.hosts:
            self.write_zone()
            await self.nodes[PRIMARY].reload()
        elif event == "cut" and not any(
            a in self.steady and self.parent.get(a) == b for a, b in ((one, other), (other, one))
        ):
            world.cut.add(frozenset((one, other)))
        elif event == "heal":
            world.cut.clear()
        elif event == "restart" and one not in self.steady:
            await (self.nodes[one].kill() if one in world.hosts else self.nodes[one].start())

    def deadline(self, ip):
        with self.nodes[ip].store.read() as txn:
            header = txn.header(wire(ZONE))
        return header.deadline if header else -math.inf

    async def watch(self, seconds, *, steady):
        """Look at each steady node just as its deadline comes, so that not even a short lapse is missed."""
        end = trio.current_time() + seconds
        while (now := trio.current_time()) < end:
            assert max(map(self.deadline, self.ips[1:])) <= self.witness.last_word + self.expire
            soonest = min([end, now + self.expire / 20, *map(self.deadline, self.steady if steady else ())])
            assert soonest > now, "a node with a steady path has expired"
            await trio.sleep_until(soonest)


@pytest.mark.parametrize("first", range(0, GRAPHS, PER_TEST))
async def test_no_node_outlives_the_primarys_last_word_and_none_with_a_steady_path_expires(
    tmp_path, autojump_clock, first
):
    for seed in range(first, first + PER_TEST):
        print("seed", seed)
        async with open_world(tmp_path / str(seed), seed) as world:
            graph = Graph(world)
            await graph.start()
            while not all(graph.nodes[ip].serial() is not None for ip in graph.steady):
                await trio.sleep(1)
            for _ in range(10):
                await graph.disturb()
                await graph.watch(graph.expire * world.rng.uniform(0, 0.4), steady=True)
            await graph.nodes[PRIMARY].kill()
            for _ in range(4):
                await graph.disturb()
                await graph.watch((graph.witness.last_word + graph.expire - trio.current_time()) / 3, steady=False)
            await graph.watch(graph.witness.last_word + graph.expire + 0.001 - trio.current_time(), steady=False)
            assert [graph.nodes[ip].serial() for ip in world.hosts] == [None] * len(world.hosts)
            await graph.watch(30, steady=False)
        for node in graph.nodes.values():
            node.store.database.close()
