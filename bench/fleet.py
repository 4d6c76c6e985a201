"""How soon does a change reach a whole fleet? One primary feeds two distribution servers, which both feed every edge.

    tests/isolated python -m bench.fleet [--edges 12] [--zones 500] [--servers nsd knot secondaryd]

Each kind of server makes the whole fleet in turn, on all processors. The primary is Knot DNS. For secondaryd a second
fleet, with keys and `follow_rollback`, then times a rollback beside a change.
"""

import argparse
import statistics
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import dns.query
import dns.update

from bench import many_zones, measures
from secondaryd.control.client import ControlClient
from secondaryd.control.commands import ReleaseZone, RollBackZone
from secondaryd.wire.text import name_from_text
from tests.harness.client import notify, serial, wait
from tests.harness.ports import HOST, free_port
from tests.harness.servers import KINDS, Knot, Secondaryd, Zone

BUSY = "busy.test."
TRIES = 7


class Following(Secondaryd):
    """It follows the rollbacks of every server that it has a key for."""

    def command_for(self, config_text):
        return super().command_for(config_text.replace('\nkey = "', '\nfollow_rollback = true\nkey = "'))


def all_busy_seconds():
    user, nice, system, _, _, irq, softirq = map(int, Path("/proc/stat").read_text().split()[1:8])
    return (user + nice + system + irq + softirq) / 100


def settle():
    def is_idle():
        before = all_busy_seconds()
        time.sleep(1)
        return all_busy_seconds() - before < 0.2

    wait(is_idle, 30)


def until_all_have(servers, zones, wanted):
    return sum(many_zones.until_all_have(server, zones, wanted) for server in servers)


def milliseconds_until(servers, wanted, start):
    for server in servers:
        measures.seconds_until(lambda server=server: serial(server.port, BUSY, 0.2) == wanted, 0.002)
    return (time.monotonic() - start) * 1000


def one_change(primary, middle, edges):
    """From the first NOTIFY, which is sent from here because Knot DNS waits a second with its own."""
    update = dns.update.UpdateMessage(BUSY)
    update.replace("changing", 60, "TXT", str(time.time_ns()))
    time.sleep(1.5)
    dns.query.tcp(update, HOST, port=primary.port, timeout=30)
    wanted, start = serial(primary.port, BUSY, 1), time.monotonic()
    for server in middle:
        notify(server.port, BUSY)
    return milliseconds_until(edges, wanted, start)


def one_rollback(middle, edges):
    client, zone = ControlClient(middle[0].folder / "state"), name_from_text(BUSY)
    versions = client.history(zone)
    time.sleep(1.5)
    start = time.monotonic()
    done = client.call(RollBackZone(zone, versions[-1].step, dry_run=False))
    milliseconds = milliseconds_until([*middle, *edges], done.serial, start)
    client.call(ReleaseZone(zone))
    milliseconds_until([*middle, *edges], done.was, start)
    return milliseconds


def start_tiers(stack, kind, work, zones, primary, middle_ports, edge_count, *, is_signed=False):
    """Returns the distribution servers, the edges, and the seconds until all had every zone."""
    edge_ports = [free_port() for _ in range(edge_count)]

    def start(port, primaries, notified):
        listed = [Zone(name, primaries=primaries, notify=notified, tsig=is_signed) for name in zones]
        options = "  zonefiles-write: 3600" * (kind is KINDS["nsd"])
        return stack.enter_context(kind(work / str(port), listed, port, options=options))

    def siblings(port):
        return [other for other in middle_ports if other != port and is_signed]

    middle = [start(port, [primary.port, *siblings(port)], edge_ports + siblings(port)) for port in middle_ports]
    seconds = until_all_have(middle, zones, 1)
    edges = [start(port, middle_ports, []) for port in edge_ports]
    return middle, edges, seconds + until_all_have(edges, zones, 1)


def start_primary(stack, work, zones, notified):
    files = [Zone(name, many_zones.write_zone(work / "zone", 1), notify=notified) for name in zones]
    primary = stack.enter_context(Knot(work / "primary", [*files, Zone(BUSY, many_zones.write_zone(work / "busy", 1))]))
    until_all_have([primary], [*zones, BUSY], 1)
    settle()
    return primary


def measure(kind, work, args):
    zones, ports = many_zones.names(args.zones), [free_port(), free_port()]
    with ExitStack() as stack:
        primary = start_primary(stack, work, zones, ports)
        middle, edges, cold = start_tiers(stack, KINDS[kind], work, [*zones, BUSY], primary, ports, args.edges)
        settle()
        change = statistics.median(one_change(primary, middle, edges) for _ in range(TRIES))
        settle()
        many_zones.write_zone(work / "zone", 2)
        before = all_busy_seconds()
        primary.reload()
        every_zone = until_all_have(edges, zones, 2)
        settle()
        cpu = all_busy_seconds() - before
    measures.report(kind, from_cold_s=cold, one_change_ms=change, every_zone_changes_s=every_zone, CPU_for_that_s=cpu)


def measure_rollback(work, args):
    with ExitStack() as stack:
        primary, ports = start_primary(stack, work, [], []), [free_port(), free_port()]
        middle, edges, _ = start_tiers(stack, Following, work, [BUSY], primary, ports, args.edges, is_signed=True)
        settle()
        pairs = [(one_change(primary, middle, edges), one_rollback(middle, edges)) for _ in range(TRIES)]
    change, rollback = (statistics.median(times) for times in zip(*pairs, strict=True))
    measures.report("secondaryd, with keys", one_change_ms=change, one_rollback_ms=rollback)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--edges", type=int, default=12)
    parser.add_argument("--zones", type=int, default=500)
    parser.add_argument("--servers", nargs="*", default=["nsd", "knot", "secondaryd"], choices=KINDS)
    args = parser.parse_args()
    for kind in args.servers:
        with tempfile.TemporaryDirectory() as folder:
            measure(kind, Path(folder), args)
    with tempfile.TemporaryDirectory() as folder:
        measure_rollback(Path(folder), args)


if __name__ == "__main__":
    main()
