"""What one more edge, and one more customer, cost a distribution server.

    tests/isolated python -m bench.edges [--edges 10,200] [--zones 200] [--members 10,300000]

An edge is a light stand-in with an address of its own. For each NOTIFY it asks for the serial and then transfers the
zone, as secondaryd does. It stores nothing. The server has CPU 0, and the stand-ins have CPU 1.
"""

import argparse
import math
import statistics
import tempfile
import time
from pathlib import Path

import trio

from bench import many_zones, measures
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import AddZones, ZoneTerms
from secondaryd.net.address import Endpoint
from secondaryd.net.exchange import Exchange
from secondaryd.peers.peer import Peers
from secondaryd.peers.route import Route
from secondaryd.peers.serials import question
from secondaryd.wire.constants import AA, AXFR, IXFR, NOTIFY, SOA
from secondaryd.wire.message import Message
from secondaryd.wire.record import Soa
from tests.harness.client import serial, wait
from tests.harness.ports import HOST, free_port
from tests.harness.servers import Secondaryd

CATALOG = "fleet.invalid."
ROUNDS = 3
AT_ONCE = 5000
LATE_MEMBERS = 9


class StandIn:
    def __init__(self, number, port, hub_port):
        self.address = Endpoint(f"127.1.{number // 250}.{number % 250 + 1}", port)
        self.soas = {}
        self._link = Peers().link(Route(Endpoint(HOST, hub_port), source=self.address.host), 60)
        self._notified, self._to_fetch = trio.open_memory_channel(math.inf)

    async def listen(self):
        with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
            await sock.bind(self.address)
            while True:
                packet, sender = await sock.recvfrom(4096)
                request = Message.from_wire(packet)
                reply = request.reply(flags=AA)
                if request.opcode == NOTIFY:
                    self._notified.send_nowait(request.question.name)
                elif soa := self.soas.get(request.question.name):
                    reply.answer = [soa]
                await sock.sendto(reply.to_wire(), sender)

    async def fetch(self):
        async for first in self._to_fetch:
            origins = [first] + [
                self._to_fetch.receive_nowait() for _ in range(self._to_fetch.statistics().current_buffer_used)
            ]
            await self._link.ask_all(origins, lambda origin: Exchange(question(origin, SOA, edns=True)), {})
            transfers = {}
            await self._link.without_udp().ask_all(origins, self._transfer_request, transfers)
            self.soas |= {origin: one.reply.answer[0] for origin, one in transfers.items()}

    def _transfer_request(self, origin):
        ours = self.soas.get(origin)
        return Exchange(question(origin, IXFR if ours else AXFR, edns=True, ours=ours))

    def count(self, wanted):
        return sum(Soa.from_rdata(soa.rdata).serial == wanted for soa in self.soas.values())


async def feed_edges(work, edge_count, zone_count):
    """The server's CPU seconds for one change to every zone, and its megabytes."""
    port, edge_port = free_port(), free_port()
    edges = [StandIn(number, edge_port, port) for number in range(edge_count)]
    targets = [str(edge.address) for edge in edges]
    file = many_zones.write_zone(work / "zone", 1)
    text = f'[templates.fed]\nnotify = {targets}\nallow_transfer = ["127.0.0.0/8"]\n'
    text += "".join(f'[zones."{name}"]\nfile = "{file}"\ntemplate = "fed"\n' for name in many_zones.names(zone_count))

    async def until_all_have(wanted):
        with trio.fail_after(300):
            while any(edge.count(wanted) < zone_count for edge in edges):
                await trio.sleep(0.5)
        await trio.sleep(3)

    async with trio.open_nursery() as nursery:
        for edge in edges:
            nursery.start_soon(edge.listen)
            nursery.start_soon(edge.fetch)
        with Secondaryd(work / "hub", [], port, cpu=0, extra=text) as hub:
            await until_all_have(1)
            costs = []
            for wanted in range(2, 2 + ROUNDS):
                many_zones.write_zone(file, wanted)
                before = hub.cpu_seconds()
                await trio.to_thread.run_sync(hub.cli, "reload")
                await until_all_have(wanted)
                costs.append(hub.cpu_seconds() - before)
            megabytes = hub.memory_mb()
        nursery.cancel_scope.cancel()
    return statistics.median(costs), megabytes


def measure_edges(counts, zone_count):
    figures = []
    for count in counts:
        with tempfile.TemporaryDirectory() as folder:
            figures.append(trio.run(feed_edges, Path(folder), count, zone_count))
        measures.report(f"{count} edges", CPU_s=figures[-1][0], memory_MB=figures[-1][1])
    more = (counts[-1] - counts[0]) * zone_count
    seconds, megabytes = (last - first for first, last in zip(figures[0], figures[-1], strict=True))
    measures.report("one more edge", ms_for_a_change=1000 * seconds / more, bytes_for_a_zone=megabytes * 2**20 / more)


def measure_members(work, count):
    """From the command until the catalog's next version is answered. The members' primary is not running."""
    text = f'[zones."{CATALOG}"]\ncatalog = "produce"\nallow_query = ["{HOST}"]\n'
    text += f'[templates.customer]\nmember_of = "{CATALOG}"\nprimaries = "{HOST}:{free_port()}"\nmin_retry = "1h"\n'
    names = many_zones.names(count + LATE_MEMBERS)
    with Secondaryd(work, [], cpu=0, extra=text) as hub:
        hub.until(lambda: serial(hub.port, CATALOG, 1))
        client = ControlClient(hub.folder / "state")

        def add(some):
            before, start = serial(hub.port, CATALOG, 5), time.monotonic()
            client.call(AddZones(dict.fromkeys(some, ZoneTerms(template="customer"))))
            wait(lambda: serial(hub.port, CATALOG, 5) != before, 60, 0.0005)
            return 1000 * (time.monotonic() - start)

        for start in range(0, count, AT_ONCE):
            add(names[start : min(start + AT_ONCE, count)])
        measures.until_idle()
        measures.report(f"{count:,} members", one_more_ms=statistics.median(add([name]) for name in names[count:]))


def numbers(text):
    return [int(word) for word in text.split(",") if word]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--edges", type=numbers, default="10,200")
    parser.add_argument("--zones", type=int, default=200)
    parser.add_argument("--members", type=numbers, default="10,300000")
    args = parser.parse_args()
    measures.prepare()
    if args.edges:
        measure_edges(args.edges, args.zones)
    for count in args.members:
        with tempfile.TemporaryDirectory() as folder:
            measure_members(Path(folder), count)


if __name__ == "__main__":
    main()
