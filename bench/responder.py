"""The CPU time of one UDP query in a worker, with no kernel in the way: from its frame to the frame of its reply.

Frames are put in pretend AF_XDP rings, 2,048 at a time, and only the worker's loop is timed. "alone" is the same with
the shortcut out of use, so that the responder answers everything.
"""

import argparse
import random
import statistics
import sys
import tempfile
import time
from contextlib import closing
from pathlib import Path

import dns.edns
import dns.message

from secondaryd.answer.policy import Policy
from secondaryd.answer.responder import Responder
from secondaryd.answer.shortcut.batches import Shortcut
from secondaryd.store.lmdb.database import Database
from secondaryd.wire.constants import AAAA, MX, TXT, A
from secondaryd.worker.config import AnswerSettings, WorkerConfig
from secondaryd.worker.counters import SharedCounters
from secondaryd.worker.datagrams import UdpServer
from secondaryd.worker.view import StoreView
from tests.harness import workloads
from tests.harness.client import wait
from tests.harness.frames import PretendQueue, Udp, read_frame
from tests.harness.servers import Secondaryd, Zone

ZONE = "big.test."
RING = 2048
SMALL_ZONE = """$TTL 3600
@ SOA ns1.example. hostmaster.example. 1 3600 600 604800 300
@ NS ns1.example.
@ NS ns2.example.
@ A 192.0.2.1
@ AAAA 2001:db8::1
@ MX 10 mail
@ TXT "v=spf1 mx -all"
mail A 192.0.2.2
shop A 192.0.2.3
www CNAME @
lab NS ns1.example.
lab NS ns2.example.
"""


def fill_store(folder, zones):
    if not (folder / "state").exists():
        with Secondaryd(folder, zones) as server:
            if wait(lambda: server.log().count("zone loaded") == len(zones), 600, 1) is None:
                sys.exit("the zones were not loaded")
            server.stop()
    return folder / "state"


def frames_for(questions, options=()):
    plain = dns.message.make_query(".", A, use_edns=0, options=list(options)).to_wire()
    frames = []
    for name, rtype in questions:
        labels = b"".join(bytes([len(label)]) + label for label in name.encode().split(b"."))
        frames.append(Udp(plain[:12] + labels + rtype.to_bytes(2) + plain[15:]).to_frame())
    return frames


def nanoseconds(state, frames, *, alone):
    """The median over the rings' loads, in a second pass over the frames."""
    shared = SharedCounters()
    settings = AnswerSettings(Policy(cookie_secret=bytes(16)), None, (), 1, 1, "text", "error")
    config = WorkerConfig(settings, str(state), 0.0, bytes(16), shared.fd, -1, 1, (), (), ())
    with closing(Database(state, readonly=True)) as database:
        view = StoreView(config, shared, database)
        if alone:
            view.shortcut = Shortcut(Responder(Policy()))  # That responder has no view, so this declines everything.
        queue = PretendQueue(RING, RING)
        server = UdpServer(queue.open(), view, None)
        samples = []
        for start in [*range(0, len(frames) - RING + 1, RING)] * 2:
            queue.deliver(frames[start : start + RING])
            before = time.thread_time_ns()
            while server.serve():
                pass
            samples.append((time.thread_time_ns() - before) / RING)
            replies = queue.collect()
            if len(replies) != RING or read_frame(replies[0]).payload[3] & 15 not in (0, 3):
                sys.exit("a query was not answered")
    return statistics.median(samples[len(samples) // 2 :])


def large_zone(folder, records, count, rng):
    names = workloads.mixed_zone(folder / "large.zone", ZONE, records)
    state = fill_store(folder / "large", [Zone(ZONE, folder / "large.zone")])
    hosts, cuts = names[::2], names[1::2]

    def asking(label, types=(A, AAAA), options=()):
        return state, frames_for([(f"{label()}.{ZONE}", rng.choice(types)) for _ in range(count)], options)

    yield "answers", *asking(lambda: rng.choice(hosts))
    yield "referrals", *asking(lambda: rng.choice(cuts))
    yield "denials", *asking(lambda: f"{rng.choice(names)}x")
    yield "popular names", *asking(lambda: names[int(len(names) ** rng.random()) - 1], (A, A, A, AAAA, MX))
    yield "answers with cookies", *asking(lambda: rng.choice(hosts), options=[dns.edns.GenericOption(10, bytes(8))])


def small_zones(folder, zones, count, rng):
    (folder / "small.zone").write_text(SMALL_ZONE)
    names = [f"{label}.test." for label in workloads.labels(zones, rng)]
    state = fill_store(folder / "small", [Zone(name, folder / "small.zone") for name in names])

    def asking(*questions):
        chosen = [(rng.choice(names), *rng.choice(questions)) for _ in range(count)]
        return state, frames_for([(label + name, rtype) for name, label, rtype in chosen])

    yield "answers", *asking(("", A), ("", TXT), ("shop.", A))
    yield "referrals", *asking(("www.lab.", A))
    yield "denials", *asking(("old.", A), ("shop.", AAAA))
    yield "aliases and MX", *asking(("www.", A), ("", MX))


def main():
    parser = argparse.ArgumentParser("python -m bench.responder", description=__doc__)
    parser.add_argument("--records", type=int, default=1_000_000, help="in the large zone")
    parser.add_argument("--zones", type=int, default=30_000, help="how many small zones")
    parser.add_argument("--queries", type=int, default=100_000, help="for each figure")
    parser.add_argument("--folder", type=Path, help="keep the stores here, and use them again")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        folder.mkdir(exist_ok=True)
        print(f"{'ns a query':48}{'worker':>8}{'alone':>8}")
        for title, cases in (
            (f"{options.records:,} records", large_zone(folder, options.records, options.queries, random.Random(1))),
            (f"{options.zones:,} zones", small_zones(folder, options.zones, options.queries, random.Random(2))),
        ):
            for kind, state, frames in cases:
                times = [nanoseconds(state, frames, alone=alone) for alone in (False, True)]
                print(f"{f'{title}: {kind}':48}{times[0]:8.0f}{times[1]:8.0f}", flush=True)


if __name__ == "__main__":
    main()
