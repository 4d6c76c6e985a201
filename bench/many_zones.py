"""Many small zones, as a hosting provider has them: the workload, and the part of `bench.compare` that uses it."""

import random
import socket
import struct
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

from bench import measures
from bench.comparison import QUERIES, RATE
from tests.harness import workloads
from tests.harness.servers import KINDS, Knot, Zone

REFRESH = 3600
CHANGES_PER_SECOND = 20
_AT_ONCE = 64
_NOTIFY = 4 << 11 | 0x400
_NSD_DEFAULTS = "  xfrd-reload-timeout: 1\n  zonefiles-write: 3600"  # They suit many zones, and the tests' do not.
_QUESTIONS = "{} A", "{} A", "www.{} A", "www.{} AAAA", "{} MX", "{} TXT", "{} HTTPS", "old.{} A"


def names(count):
    return [f"{label}.test." for label in workloads.labels(count, random.Random(1))]


def write_zone(path, serial):
    """It has no origin of its own, so that one file serves for all."""
    text = f"$TTL 3600\n@ SOA ns1.example. hostmaster.example. {serial} {REFRESH} 600 604800 300\n"
    text += '@ NS ns1.example.\n@ NS ns2.example.\nwww CNAME @\n@ MX 10 mail\n@ TXT "v=spf1 mx -all"\n'
    text += "".join(f"{host} A 192.0.2.{serial}\n{host} AAAA 2001:db8::1\n" for host in ("@", "mail", "shop"))
    return workloads.write_zone(path, text + '_dmarc TXT "v=DMARC1; p=none"\n')


def write_queries(path, zones, seed):
    """Half go to popular zones, and half to all alike."""
    rng = random.Random(seed)
    with path.open("w") as out:
        for _ in range(QUERIES):
            zone = zones[int(len(zones) ** rng.random()) - 1] if rng.randrange(2) else rng.choice(zones)
            out.write(rng.choice(_QUESTIONS).format(zone) + "\n")
    return path


@contextmanager
def primary(work, zones, *others):
    path = write_zone(work / "zone", 1)
    with Knot(work / "primary", [*[Zone(name, path) for name in zones], *others], cpu=1) as server:
        until_all_have(server, zones, 1)
        time.sleep(3)
        yield server


def _message(zone, ident=0, flags=0):
    """dnspython would take longer to build it than a server to answer it."""
    name = b"".join(bytes([len(label)]) + label for label in zone.encode().split(b"."))
    return struct.pack("!6H", ident, flags, 1, 0, 0, 0) + name + b"\0\6\0\1"


def _lacking(server, zones, serial):
    mark, found = struct.pack("!II", serial, REFRESH), set()
    with socket.socket(type=socket.SOCK_DGRAM) as client, suppress(OSError):
        client.settimeout(0.2)
        for ident, zone in enumerate(zones):
            client.sendto(_message(zone, ident), server.address)
        for _ in zones:
            if mark in (reply := client.recv(4096)):
                found.add(int.from_bytes(reply[:2]))
    return [zone for ident, zone in enumerate(zones) if ident not in found]


def until_all_have(server, zones, serial, *, remind=False):
    """With `remind`, NOTIFY is repeated, as a primary would repeat it."""
    missing = list(zones)

    def all_have():
        while missing and not (left := _lacking(server, missing[-_AT_ONCE:], serial)):
            del missing[-_AT_ONCE:]
        if missing:
            missing[-_AT_ONCE:] = left
            notify_all(server, left if remind else (), 20_000)
        return not missing

    return measures.seconds_until(all_have, 1 if remind else 0.05)


def notify_all(server, zones, per_second):
    start = time.monotonic()
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for sent, zone in enumerate(zones):
            time.sleep(max(0, start + sent / per_second - time.monotonic()))
            sender.sendto(_message(zone, flags=_NOTIFY), server.address)


def many(run, stack, work):
    """BIND is left out: it takes minutes to load them, and is never the best."""
    zones, servers = names(run.args.zones), {}
    source = stack.enter_context(primary(work, zones))
    followed = [Zone(name, primaries=[source.port]) for name in zones]
    for kind in (kind for kind in run.kinds if kind != "bind"):
        server = KINDS[kind](work / kind, followed, cpu=0, options=_NSD_DEFAULTS * (kind == "nsd"))
        servers[kind] = stack.enter_context(server)
        run.note("Many zones from cold, s", kind, until_all_have(server, zones, 1))
        measures.until_idle()
    run.rates("Many zones", servers, lambda number: write_queries(work / "queries", zones, number), "-e")
    for kind, server in servers.items():
        run.note("Many zones, MB", kind, server.memory_mb())
    write_zone(work / "zone", 2)
    source.reload()
    until_all_have(source, zones, 2)
    time.sleep(3)
    behind = random.Random(2).sample(zones, len(zones))
    for number in range(run.args.rounds):
        queries = write_queries(work / "queries", zones, number)
        changing = [behind.pop() for _ in range(3 * CHANGES_PER_SECOND)]
        for kind, server in servers.items():
            run.note(f"Many zones while they change, {RATE}", kind, _rate_while_changing(server, queries, changing))
            measures.until_idle()


def _rate_while_changing(server, queries, changing):
    """NSD takes changes in processes that then end, so this counts all the work on the servers' processor."""
    notifier = threading.Thread(target=notify_all, args=(server, changing, CHANGES_PER_SECOND))
    before = measures.processor_seconds()
    notifier.start()
    report = subprocess.check_output(measures.dnsperf(server, queries, 3, "-e"), text=True)
    notifier.join()
    until_all_have(server, changing, 2, remind=True)
    return measures.answered(report) / (measures.processor_seconds() - before)
