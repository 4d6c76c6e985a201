"""How soon have many caches confirmed a large change, while one more is dead?

    tests/isolated python -m bench.fanout [--rrsets 1000] [--caches 10] [--rounds 3]

One daemon serves a zone from a file and flushes secondaryd resolvers by EXPIRE with TSIG, each a process of its
own. The dead cache is a port that never answers. Each round warms every cache, changes every RRset, and times
from SIGHUP until `status` shows the new serial confirmed by all that live. Then every answer is checked.
"""

import argparse
import signal
import socket
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import trio

from secondaryd.control.client import ControlClient
from secondaryd.net.exchange import Exchange
from secondaryd.wire.constants import RD, A
from secondaryd.wire.message import Message, Question
from secondaryd.wire.text import name_from_text
from tests.harness.asking import over_udp
from tests.harness.client import KEY_NAME, wait
from tests.harness.ports import HOST, free_port
from tests.harness.resolvers import SecondarydCache
from tests.harness.servers import Secondaryd, Zone
from tests.harness.workloads import apex, write_zone

ZONE = "fanout.test."
TARGET, PATIENCE = 3.0, 60


def write_version(path: Path, rrsets: int, serial: int) -> Path:
    return write_zone(path, apex(ZONE, serial) + "".join(f"h{n} A 192.0.2.{serial}\n" for n in range(rrsets)))


def stale_answers(cache: SecondarydCache, rrsets: int, serial: int) -> int:
    """Ask for every RRset, which also warms the cache."""
    asked = [Exchange(Message(flags=RD, question=Question(name_from_text(f"h{n}.{ZONE}"), A))) for n in range(rrsets)]
    trio.run(lambda: over_udp(cache.address, asked, timeout=10))
    return sum([record.rdata[-1] for record in each.reply.answer] != [serial] for each in asked)


def confirmed_by(client: ControlClient, serial: int) -> int:
    return sum(cache.confirmed_serial == serial for cache in client.status(name_from_text(ZONE)).zones[0].caches)


def run(stack: ExitStack, folder: Path, rrsets: int, count: int, rounds: int) -> list[float]:
    port, file = free_port(), write_version(folder / "zone", rrsets, 1)
    caches = [stack.enter_context(SecondarydCache(folder / f"c{n}", ZONE, port)) for n in range(count)]
    dead = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
    dead.bind((HOST, free_port()))
    tables = {"dead": f'address = "{HOST}:{dead.getsockname()[1]}"\nkey = "{KEY_NAME}"\n'}
    tables |= {f"c{n}": cache.as_cache() for n, cache in enumerate(caches)}
    extra = "".join(f"[caches.{name}]\n{table}max_backlog = {rrsets + 1}\n" for name, table in tables.items())
    zone = Zone(ZONE, file, extra=f"caches = {list(tables)}")
    daemon = stack.enter_context(Secondaryd(folder / "daemon", [zone], port, extra=extra)).serving()
    client, times = ControlClient(daemon.folder / "state"), []
    for cache in caches:
        stale_answers(cache.listening(), rrsets, 1)
    for serial in range(2, 2 + rounds):
        write_version(file, rrsets, serial)
        spent, started = [server.cpu_seconds() for server in (daemon, *caches)], time.monotonic()
        daemon.reload()
        if wait(lambda serial=serial: confirmed_by(client, serial) == count, PATIENCE, 0.02) is None:
            sys.exit(f"not confirmed in {PATIENCE} s:\n{daemon.log()[-2000:]}")
        times.append(time.monotonic() - started)
        sending, *receiving = (server.cpu_seconds() - at for server, at in zip((daemon, *caches), spent, strict=True))
        if stale := sum(stale_answers(cache, rrsets, serial) for cache in caches):
            sys.exit(f"{stale} answers were stale after the confirmation")
        print(
            f"  serial {serial}: {times[-1]:.2f} s; CPU: sender {sending:.2f} s, caches {sum(receiving):.2f} s",
            flush=True,
        )
    return times


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rrsets", type=int, default=1000)
    parser.add_argument("--caches", type=int, default=10)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped too.
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        times = run(stack, Path(folder), args.rrsets, args.caches, args.rounds)
    summary = f"median {statistics.median(times):.2f} s, worst {max(times):.2f} s"
    print(f"{args.rrsets} RRsets confirmed by {args.caches} caches, with one more dead: {summary}")
    return int(max(times) > TARGET)


if __name__ == "__main__":
    sys.exit(main())
